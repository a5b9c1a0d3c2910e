"""Store a certificate so that it verifies, and verify one by computing it again."""

from dataclasses import dataclass, replace

from wassprop_gym._base.checks import require_type
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.claims import claims_of, portable_claims, unsupported
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.files.atomic import StrPath, write_atomic
from wassprop_gym.files.certificate import (
    StoredCertificate,
    format_certificate,
    load_certificate,
    parse_certificate,
)
from wassprop_gym.files.problem_summary import summarize
from wassprop_gym.files.tables import located
from wassprop_gym.methods.task import Progress


@dataclass(frozen=True, eq=False)
class Verification:
    """A stored certificate beside the one `found` again. It is true if it `holds`."""

    stored: StoredCertificate
    found: Certificate
    unsupported: tuple[str, ...]

    @property
    def valid(self) -> bool:
        """Every claim follows. That includes an honest report that a proof fell short."""
        return not self.unsupported

    @property
    def holds(self) -> bool:
        """The certificate is valid, and its specification is proved."""
        return self.valid and self.found.holds

    @property
    def verdict(self) -> str:
        """The verdict that was found again, or "unknown" if the certificate is not valid."""
        return self.found.verdict if self.valid else "unknown"

    @property
    def estimated(self) -> bool:
        return self.stored.estimated

    @property
    def inputs(self) -> dict[str, str]:
        """Everything that the claims rest on, as a line of text for each input."""
        return summarize(self.stored.problem)

    def __bool__(self) -> bool:
        return self.holds


def verify_certificate(
    certificate: StrPath | StoredCertificate,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Compute a stored certificate again from its inputs, and compare. No code of its runs.

    A refinement is repeated as it was stored, with no search and no time limit. `workers` and
    `scheduler` are those of `certify`.
    """
    if not isinstance(certificate, StoredCertificate):
        certificate = load_certificate(certificate)
    found = certificate.problem.certify(progress, workers, scheduler)
    return Verification(
        certificate, found, tuple(unsupported(certificate.claims, claims_of(found)))
    )


def _verifiable_text(stored: StoredCertificate) -> str:
    """Return a text whose claims follow from its own inputs, as `verify` will read them.

    Reading may move a last digit, of a covariance or a unit normal, and beside a switching line
    that can move a bound. The claims are then those of the inputs as they are read.
    """
    text = format_certificate(stored)
    read, builtin = parse_certificate(text), stored.problem.system.enclosures == "builtin"
    if builtin and format_certificate(read) == text:
        return text
    again = verify_certificate(read)
    if again.valid:
        return text
    if not builtin:
        raise ValueError(
            f"its claims rest on auto_LiRPA, and verify uses the built-in enclosures only "
            f"({again.unsupported[0]}); leave enclosures= out of the System, and certify again"
        )
    return format_certificate(replace(stored, claims=portable_claims(again.found)))


def save_certificate(
    certificate: Certificate,
    path: StrPath,
    *,
    name: str | None = None,
    noise_estimated: bool = False,
) -> None:
    """Write a certificate and all of its inputs as JSON, atomically.

    If a grid was used, the file names it and its cells, whatever `auto` chooses in a later release.
    A fitted model or noise radius is marked as an estimate, as with `noise_estimated=True`.
    A certificate made with `enclosures="auto_lirpa"` is computed again without that package, and
    is refused unless all of its claims still follow.
    """
    require_type(certificate, Certificate, "certificate", "certify(system, initial, spec, steps)")
    inputs = (certificate.system, certificate.initial, certificate.spec, certificate.steps)
    problem = Problem.of(*inputs, max_risk=certificate.max_risk, **certificate.options)
    used = problem.changed(method=certificate.method, cells=certificate.cells)
    used = replace(used, record=certificate.record)
    estimated = noise_estimated or certificate.estimated
    stored = StoredCertificate(
        name, estimated, used, portable_claims(certificate), certificate.bound
    )
    with located(f"{path} was not written, because it could not be verified"):
        text = _verifiable_text(stored)
    write_atomic(path, text)
