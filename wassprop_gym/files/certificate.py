"""Certificates on disk: save, load, and verify by computing them again."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata

from wassprop_gym._checks import require_type
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath, write_atomic
from wassprop_gym.files.claims import Claims, claims_of, portable_claims, unsupported
from wassprop_gym.files.problem_table import ProblemTable, describe_problem
from wassprop_gym.files.syntax import layout_json, parse_json
from wassprop_gym.files.tables import Integer, Name, Table, located, spell, validate
from wassprop_gym.files.text import decode

FORMAT = "wassprop-gym certificate"
VERSION = 1


class _Document(Table):
    format: str
    version: Integer
    written_by: Name
    name: Name | None
    noise_estimated: bool
    claims: Claims
    inputs: ProblemTable


@dataclass(frozen=True, eq=False)
class StoredCertificate:
    """A file's content. Nothing in `claims` is checked until `verify_certificate` has run.

    `problem` has `.system`, `.initial`, `.spec`, `.steps` and `.options`. `noise_estimated` says
    that the noise radius was estimated from data and has no guarantee.
    """

    name: str | None
    noise_estimated: bool
    problem: Problem
    claims: Claims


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

    def __bool__(self) -> bool:
        return self.holds


def _read(text: str) -> StoredCertificate:
    content = parse_json(text)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError("not a certificate; `wassprop certify SCENARIO --json FILE` writes one")
    if isinstance(version := content.get("version"), int | float) and version != VERSION:
        raise ValueError(
            f"the format's version is {version!r:.20}, but this release reads "
            f"version {VERSION}; upgrade wassprop-gym"
        )
    document = validate(_Document, content)
    with located("inputs"):
        problem = document.inputs.build()
    document.claims.check_shapes(problem.steps, problem.system.state_dim)
    return StoredCertificate(document.name, document.noise_estimated, problem, document.claims)


def _require_builtin_support(stored: StoredCertificate) -> None:
    """A file is verified with the built-in enclosures, whichever ones made it."""
    if failures := verify_certificate(stored).unsupported:
        raise ValueError(
            f"its claims rest on auto_LiRPA, and verify uses the built-in enclosures only "
            f"({failures[0]}); leave enclosures= out of the System, and certify again"
        )


def save_certificate(
    certificate: Certificate,
    path: StrPath,
    *,
    name: str | None = None,
    noise_estimated: bool = False,
) -> None:
    """Write a certificate and all of its inputs as JSON, atomically.

    If a grid was used, the file names it and its cells, whatever `auto` chooses in a later release.
    A noise radius that `fit_noise` estimated is marked as such, as with `noise_estimated=True`.
    A certificate made with `enclosures="auto_lirpa"` is computed again without that package, and
    is refused unless all of its claims still follow.
    """
    require_type(certificate, Certificate, "certificate", "certify(system, initial, spec, steps)")
    inputs = (certificate.system, certificate.initial, certificate.spec, certificate.steps)
    problem = Problem.of(*inputs, max_risk=certificate.max_risk, **certificate.options)
    used = problem.changed(method=certificate.method, cells=certificate.cells)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"wassprop-gym {metadata.version('wassprop-gym')}",
        "name": name,
        "noise_estimated": noise_estimated or certificate.estimated,
        "claims": dict(portable_claims(certificate)),
        "inputs": describe_problem(used),
    }
    text = layout_json(spell(document)) + "\n"
    with located(f"{path} was not written, because it could not be verified"):
        limits.CERTIFICATE_BYTES.check(len(text))
        stored = _read(text)
        if certificate.system.enclosures != "builtin":
            _require_builtin_support(stored)
    write_atomic(path, text)


def load_certificate(path: StrPath) -> StoredCertificate:
    """Read a certificate without checking its claims. A malformed file is a `ValueError`."""
    with located(path):
        data = limits.read_within(path, limits.CERTIFICATE_BYTES)
    text = decode(data, str(path))
    with located(path):
        return _read(text)


def verify_certificate(
    certificate: StrPath | StoredCertificate,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> Verification:
    """Compute a stored certificate again from its inputs, and compare. No code of its runs."""
    if not isinstance(certificate, StoredCertificate):
        certificate = load_certificate(certificate)
    found = certificate.problem.certify(progress)
    return Verification(
        certificate, found, tuple(unsupported(certificate.claims, claims_of(found)))
    )
