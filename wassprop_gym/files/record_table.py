"""What a refinement found, as a certificate spells it."""

from typing import Annotated, Any

from wassprop_gym.certificates.attack import Attack
from wassprop_gym.certificates.forms import EXACT, FORMS
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.certificates.refinement import Record
from wassprop_gym.files import limits
from wassprop_gym.files.tables import (
    Count,
    Integer,
    Items,
    Numbers,
    Table,
    length_within,
    one_of,
    within,
)
from wassprop_gym.methods.path.covers import WHOLE


class _AttackTable(Table):
    runs: Annotated[Count, within(limits.RUNS)]
    chances: Numbers
    shifts: Numbers


class RecordTable(Table):
    """The fields of `Record`."""

    cuts: Annotated[Items[Integer], length_within(limits.CUTS)] = []  # noqa: RUF012
    attack: _AttackTable | None = None
    form: Annotated[str, one_of(FORMS)] = EXACT

    def build(self, problem: Problem) -> Record:
        shape = problem.steps + 1, problem.lifted_dim(self.form)
        if not all(WHOLE <= axis < shape[1] for axis in self.cuts):
            raise ValueError(f"each of cuts must be {WHOLE}, or a coordinate up to {shape[1] - 1}")
        if (attack := self.attack) is None:
            return Record(tuple(self.cuts), form=self.form)
        if (attack.shifts.shape, attack.chances.shape) != (shape, shape[:1]):
            raise ValueError(
                f"the attack's shifts and chances must have shapes {shape} and {shape[:1]}, got "
                f"{attack.shifts.shape} and {attack.chances.shape}"
            )
        return Record(
            tuple(self.cuts), Attack(attack.shifts, attack.chances, attack.runs), self.form
        )


def describe_record(record: Record | None) -> dict[str, Any]:
    """Return what a `RecordTable` reads."""
    record = record or Record()
    found = {"cuts": list(record.cuts), "attack": record.attack and vars(record.attack)}
    return found if record.form == EXACT else found | {"form": record.form}
