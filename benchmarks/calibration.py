"""Coverage, tightness, time and memory of `fit_noise`.

A data set counts as covered only if an upper bound on the true distance, found by quadrature, is
within the radius.
"""

import argparse

import numpy as np

from benchmarks.measure import report, seconds
from benchmarks.memory import peak_megabytes
from benchmarks.oracles.coloured_noise import COLOURED, WHITE, residuals
from benchmarks.oracles.noise_laws import Law
from wassprop_gym.estimation.betting import first_alarm
from wassprop_gym.learning.noise.fit import fit_noise


def coverage(law: Law, sets: int, rows: int, bound: float | None) -> bool:
    balls = [fit_noise(law.sample(rows, seed), bound=bound) for seed in range(sets)]
    radii, distances = np.transpose([(b.radius, law.max_distance(b.center)) for b in balls])
    label = f"{law.name}, {law.dim}-D, radius {np.median(radii):.3f} for {np.median(distances):.3f}"
    return report(f"  {label}", (distances <= radii).sum(), at_least=np.ceil(182 / 200 * sets))


def colour(name: str, sets: int) -> bool:
    """Count the fits to 3,000 rows that raise no alarm on 50,000 fresh ones."""
    passed, errors = 0, []
    for seed in range(sets):
        ball = fit_noise(residuals(name, 3000, 2, seed)[0], components=1)
        fresh = residuals(name, 50_000, 2, sets + seed)[0]
        passed += first_alarm(ball.core, fresh, ball.error, 0.001) is None
        errors.append(ball.error.max())
    return report(f"  {name}, error {np.median(errors):.2f}", passed, at_least=0.9 * sets)


def large_fit(law: Law) -> bool:
    rows = law.sample(100_000, 0)
    label = f"100,000 {law.name} residuals in {law.dim}-D: seconds"
    return report(label, seconds(lambda: fit_noise(rows)), at_most=60)


def main(sets: int, rows: int) -> bool:
    met = [large_fit(Law(name, 2)) for name in ("gaussian", "skewed")]
    met.append(report("peak megabytes of this process", peak_megabytes(), at_most=1000))
    worst = max(fit_noise(Law("gaussian", 2).sample(5000, seed)).radius for seed in range(10))
    met.append(report("radius from 5,000 Gaussian residuals, worst of 10", worst, at_most=0.35))
    print(f"Balls that hold the law, of {sets} from {rows} residuals each, at confidence 0.95")
    print("estimated (with the median radius, for the median true distance):")
    for name in ("gaussian", "bimodal", "uniform", "skewed"):
        met += [coverage(Law(name, dim), sets, rows, None) for dim in (1, 2)]
    print("guaranteed by a bound:")
    for law in (Law("bimodal", 1), Law("uniform", 2)):
        met.append(coverage(law, sets, rows, law.bound))
    print(
        f"Fits with no alarm on a fresh run, of {sets // 4} (with the median error, in deviations):"
    )
    met += [colour(name, sets // 4) for name in COLOURED | WHITE]
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=200, help="data sets for each law")
    parser.add_argument("--rows", type=int, default=500, help="residuals in each data set")
    raise SystemExit(not main(**vars(parser.parse_args())))
