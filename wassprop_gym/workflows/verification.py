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
    """The result of `verify_certificate`, which has an example. It is truthy if it `holds`.

    Attributes:
        stored: The `StoredCertificate` that was read.
        found: The `Certificate` that was computed again from its inputs.
        unsupported: A line of text for each stored claim that does not follow.
    """

    stored: StoredCertificate
    found: Certificate
    unsupported: tuple[str, ...]

    @property
    def valid(self) -> bool:
        """Whether every stored claim follows. An honest report of a failed proof is valid too."""
        return not self.unsupported

    @property
    def holds(self) -> bool:
        """Whether the certificate is valid, and its specification is proved."""
        return self.valid and self.found.holds

    @property
    def verdict(self) -> str:
        """The verdict that was found again, or "unknown" if the certificate is not valid."""
        return self.found.verdict if self.valid else "unknown"

    @property
    def estimated(self) -> bool:
        """Whether the file says that the model or the noise ball was fitted to data."""
        return self.stored.estimated

    @property
    def inputs(self) -> dict[str, str]:
        """Everything that the claims rest on, as a line of text for each input, by name."""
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
    """Check a stored certificate, by computing it again from the inputs in the file.

    None of its author's code runs. A refinement is repeated as it was stored, with no search and no
    time limit, so a slow machine reaches the same verdict. The check cannot tell whether the inputs
    describe your system, so read `Verification.inputs` too.

    Args:
        certificate: The path of a file from `save_certificate`, or the result of
            `load_certificate`.
        workers: The number of threads, as in `certify`; by default one for each core.
        scheduler: The address of a Dask scheduler, as in `certify`. By default the work is local.
        progress: A function that is called as `progress(done, total)`. By default nothing is
            reported.

    Returns:
        A `Verification`. It is `valid` if all claims follow, and `holds` if they also prove the
        specification.

    Raises:
        ValueError: If the file is malformed. A claim that does not follow raises nothing.

    Example:
        >>> import tempfile
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system, spec = wp.System(lambda x: 0.5 * x, noise), wp.ReachAvoid(wp.Box([2], [3]))
        >>> certificate = wp.certify(system, wp.Box([0.9], [1.1]), spec, 8)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     wp.save_certificate(certificate, f"{folder}/proof.json")
        ...     verification = wp.verify_certificate(f"{folder}/proof.json")
        >>> verification.valid, verification.verdict, verification.unsupported
        (True, 'proved', ())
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
    """Write a certificate and all its inputs as JSON, for `verify_certificate` to check.

    The file holds no code. If a grid was used, the file names it and its cells, so that the check
    does not depend on what "auto" chooses in a later release.

    Args:
        certificate: The result of `certify`, whatever its verdict.
        path: The file to write. An existing file is replaced atomically.
        name: A title to store with the certificate. By default it has none.
        noise_estimated: Whether to label the bounds as estimates, because the noise radius is one.
            By default only those of a fitted system are labelled.

    Raises:
        ValueError: If the file could not be verified, and so was not written. For example, a
            certificate made with `enclosures="auto_lirpa"` is computed again without that package,
            and is refused unless all its claims still follow.

    Example:
        >>> import tempfile
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system, spec = wp.System(lambda x: 0.5 * x, noise), wp.ReachAvoid(wp.Box([2], [3]))
        >>> certificate = wp.certify(system, wp.Box([0.9], [1.1]), spec, 8)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     wp.save_certificate(certificate, f"{folder}/proof.json", name="halving")
        ...     wp.load_certificate(f"{folder}/proof.json").name
        'halving'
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
