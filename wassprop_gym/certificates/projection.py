"""Say in the user's terms what was found for a lifted problem."""

from dataclasses import replace

from wassprop_gym._base.checks import frozen
from wassprop_gym.certificates.counterexample import Counterexample
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.hidden.arguments import parameter_limits
from wassprop_gym.dynamics.hidden.layout import is_empty
from wassprop_gym.dynamics.hidden.lifting import readings
from wassprop_gym.dynamics.hidden.products import marginal_law
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.lifting import Lifted


def project_plant(lifted: Lifted, plant: System) -> System:
    """Return the user's system, with the substeps of the lifted `plant`."""
    system = lifted.system
    if system.flow is None or plant.flow is None:
        return system
    own = replace(system.flow, substeps=plant.flow.substeps) if lifted.is_longer else plant.flow
    return system if own is system.flow else system.with_flow(own)


def project_run(lifted: Lifted, run: Counterexample) -> Counterexample:
    """Parameters that were left as an error were simulated at the middle of their box."""
    system, layout, count = lifted.system, lifted.layout, len(run.states) - 1
    x, before = layout.state, run.states[:count]
    laws = (run.start_law, *run.noise_laws)[:-1]  # of what each step finds in the lifted state
    seen = readings(system, layout, before) if lifted.feedback else before
    sent = evaluate(lifted.feedback.graph, seen) if lifted.feedback else lifted.plan[:count]
    noise, noise_laws, at = run.noise, run.noise_laws, x
    if not system.additive:
        noise, noise_laws, at = before, laws, layout.noise
    values = run.start[layout.parameters]
    values = values if len(values) else parameter_limits(system.parameters).mean(axis=0)
    found = replace(
        run,
        start=frozen(run.start[x].copy()),
        states=frozen(run.states[:, x].copy()),
        path=frozen(run.path[:, x].copy()),
        state=frozen(run.state[x].copy()),
        actions=frozen(sent.copy()),
        noise=frozen(noise[:, at].copy()),
        start_law=marginal_law(run.start_law, x),
        noise_laws=tuple(marginal_law(law, at) for law in noise_laws),
        parameters=frozen(values.copy()) if len(values) else None,
    )
    if is_empty(layout.misreading):
        return found
    return replace(
        found,
        readings=frozen(seen),
        sensor_noise=frozen(before[:, layout.misreading].copy()),
        sensor_laws=tuple(marginal_law(law, layout.misreading) for law in laws),
    )
