"""The file of a certificate."""

from dataclasses import dataclass, replace
from importlib import metadata

from pydantic import Field

from wassprop_gym.certificates.claims import Claims
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath
from wassprop_gym.files.claims_table import ClaimsTable
from wassprop_gym.files.problem_table import ProblemTable, describe_problem
from wassprop_gym.files.record_table import RecordTable, describe_record
from wassprop_gym.files.syntax import layout_json, parse_json
from wassprop_gym.files.tables import Integer, Name, Table, check_version, located, spell, validate
from wassprop_gym.files.text import decode

FORMAT = "wassprop-gym certificate"
VERSION = 3


@dataclass(frozen=True, eq=False)
class StoredCertificate:
    """The content of a certificate's file, from `load_certificate`, which has an example.

    Nothing in `claims` is checked until `verify_certificate` has run.

    Attributes:
        name: The certificate's title, or None.
        estimated: Whether the model or the noise radius was fitted to data and has no guarantee.
        problem: The arguments of `certify`, as the attributes `system`, `initial`, `spec`, `steps`
            and `options`.
        claims: The stored results, as attributes such as `holds`, `refuted`, `risk` and
            `reach_probability`. Their names are the keys under "claims" in the file.
        bound: `Certificate.bound` when the file was written, or None for a file of version 1.
    """

    name: str | None
    estimated: bool
    problem: Problem
    claims: Claims
    bound: str | None

    @property
    def noise_estimated(self) -> bool:
        return self.estimated


class _Document(Table):
    """Version 1 has no `estimated` and no `bound`. Only versions 1 and 2 have `noise_estimated`."""

    format: str
    version: Integer
    written_by: Name
    name: Name | None
    estimated: bool = False
    noise_estimated: bool = False
    bound: Name | None = None
    claims: ClaimsTable
    refinement: RecordTable = Field(default_factory=RecordTable)
    inputs: ProblemTable


def format_certificate(stored: StoredCertificate) -> str:
    """Return the file's text."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"wassprop-gym {metadata.version('wassprop-gym')}",
        "name": stored.name,
        "estimated": stored.estimated,
        "bound": stored.bound,
        "claims": vars(stored.claims),
        "refinement": describe_record(stored.problem.record),
        "inputs": describe_problem(stored.problem),
    }
    text = layout_json(spell(document)) + "\n"
    limits.CERTIFICATE_BYTES.check(len(text))
    return text


def parse_certificate(text: str) -> StoredCertificate:
    """Read the text of a file of any version up to `VERSION`."""
    content = parse_json(text)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError("not a certificate; `wassprop certify SCENARIO --json FILE` writes one")
    check_version(content, VERSION)
    document = validate(_Document, content)
    estimated = document.estimated or document.noise_estimated
    with located("inputs"):
        problem = document.inputs.build(estimated)
    with located("refinement"):
        problem = replace(problem, record=document.refinement.build(problem))
    claims = document.claims.build(problem)
    return StoredCertificate(document.name, estimated, problem, claims, document.bound)


def load_certificate(path: StrPath) -> StoredCertificate:
    """Read a stored certificate without checking its claims. The file runs no code.

    Args:
        path: A file from `save_certificate` or `wassprop certify --json`, of this release or an
            earlier one.

    Returns:
        A `StoredCertificate`, which `verify_certificate` can check.

    Raises:
        ValueError: If the file is malformed, too large, or of a later version.

    Example:
        >>> import tempfile
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system, spec = wp.System(lambda x: 0.5 * x, noise), wp.ReachAvoid(wp.Box([2], [3]))
        >>> certificate = wp.certify(system, wp.Box([0.9], [1.1]), spec, 8)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     wp.save_certificate(certificate, f"{folder}/proof.json")
        ...     stored = wp.load_certificate(f"{folder}/proof.json")
        >>> stored.problem.steps, stored.claims.holds
        (8, True)
    """
    with located(path):
        data = limits.read_within(path, limits.CERTIFICATE_BYTES)
    text = decode(data, str(path))
    with located(path):
        return parse_certificate(text)
