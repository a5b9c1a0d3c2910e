"""How far the shield's replacements are from the nearest certified action, found by brute force."""

from benchmarks.measure import report
from benchmarks.oracles.least_intervention import cart_task, excesses, hopping_task, navigation_task


def main() -> None:
    for label, task, side in (
        ("cart", cart_task, 401),
        ("navigation", navigation_task, 41),
        ("hopping", hopping_task, 61),
    ):
        for backup in (True, False):
            shield, start = task(backup)
            found = excesses(shield, start, cases=300, side=side)
            name = f"{label}, {'with' if backup else 'no'} backup"
            report(f"{name}: largest excess, in action ranges", found.max(), at_most=0.1)


if __name__ == "__main__":
    main()
