"""General rate splitting for multi-carrier downlinks. The Sionna blocks are in `grs_sionna.phy`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# A name's module loads on first use, so that the command line starts without SciPy or Numba.
_HOMES = {
    "Demand": "splitting.demand",
    "Design": "optimizer.design",
    "InfeasibleError": "splitting.allocation",
    "Mobility": "fading.mobility",
    "Scheduler": "splitting.scheduler",
    "StopReason": "optimizer.design",
    "capacity_bound": "optimizer.bound",
    "evaluate": "optimizer.evaluation",
    "export_design": "optimizer.storage",
    "load_design": "optimizer.storage",
    "optimize": "optimizer.entry_points",
    "optimize_batch": "optimizer.batch",
    "optimize_ergodic": "optimizer.entry_points",
    "plot_study": "study.results.plots",
    "run_study": "study.runner",
    "save_design": "optimizer.storage",
    "viewport_requests": "splitting.viewport",
}

if TYPE_CHECKING:
    from grs_sionna.fading.mobility import Mobility as Mobility
    from grs_sionna.optimizer.batch import optimize_batch as optimize_batch
    from grs_sionna.optimizer.bound import capacity_bound as capacity_bound
    from grs_sionna.optimizer.design import Design as Design
    from grs_sionna.optimizer.design import StopReason as StopReason
    from grs_sionna.optimizer.entry_points import optimize as optimize
    from grs_sionna.optimizer.entry_points import optimize_ergodic as optimize_ergodic
    from grs_sionna.optimizer.evaluation import evaluate as evaluate
    from grs_sionna.optimizer.storage import export_design as export_design
    from grs_sionna.optimizer.storage import load_design as load_design
    from grs_sionna.optimizer.storage import save_design as save_design
    from grs_sionna.splitting.allocation import InfeasibleError as InfeasibleError
    from grs_sionna.splitting.demand import Demand as Demand
    from grs_sionna.splitting.scheduler import Scheduler as Scheduler
    from grs_sionna.splitting.viewport import viewport_requests as viewport_requests
    from grs_sionna.study.results.plots import plot_study as plot_study
    from grs_sionna.study.runner import run_study as run_study
else:  # A type checker cannot read a computed list, and would take it for empty.
    __all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("fading", "phy", "plotting"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES, "fading", "phy", "plotting"]
