"""`wassprop verify`."""

from pathlib import Path
from typing import Annotated

import typer

from wassprop_gym.cli import options
from wassprop_gym.cli.terminal import progress_bar, say, say_table


def verify(
    certificate: Annotated[
        Path, typer.Argument(metavar="CERTIFICATE", help="A file from `wassprop certify --json`.")
    ],
    workers: options.Threads = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Check a stored certificate by computing it again.

    The command prints the certificate's inputs, so that you can see what it is about. It rejects a
    certificate that claims more than follows from them.

    Exit status: 0 if every claim follows and the specification holds, 1 if not, 2 for bad input. So
    an honest certificate whose specification does not hold also gives 1.

    Example: wassprop verify proof.json
    """
    from wassprop_gym.cli.report import say_verdict
    from wassprop_gym.files.certificate import load_certificate
    from wassprop_gym.files.scenario import ESTIMATE_NOTE
    from wassprop_gym.files.tables import located
    from wassprop_gym.workflows.verification import verify_certificate

    stored = load_certificate(certificate)
    with progress_bar("verifying") as progress, located(certificate):
        result = verify_certificate(stored, workers=workers, scheduler=scheduler, progress=progress)
    if not result.valid:
        say(f"REJECTED: {certificate} claims more than follows from its inputs.")
        for line in result.unsupported:
            say(f"  {line}")
        raise typer.Exit(1)
    say(f"Verified: every claim in {certificate} follows from its inputs, which are:")
    say()
    say_table(list(result.inputs.items()))
    say()
    say("Computed again:")
    say()
    say_verdict(result.found)
    if stored.estimated:
        say(ESTIMATE_NOTE)
    raise typer.Exit(0 if result.holds else 1)
