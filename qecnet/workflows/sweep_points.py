"""One point of a sweep, as a worker computes it. It reads and writes no file."""

from typing import Any, NamedTuple

import torch

from qecnet.analysis.evaluation import headline
from qecnet.config import Config
from qecnet.model import AQECModel
from qecnet.scheme import Scheme
from qecnet.training import warm_start
from qecnet.training.refining import close_combs, refine
from qecnet.training.search.tasks import one_thread

RESULTS = ("fidelity", "break_even", "lifetime_us", "break_even_lifetime_us")


class Point(NamedTuple):
    number: int
    scheme: Scheme  # to judge; or with `training`, to start from
    training: tuple[Config, AQECModel] | None
    notes: list[str]


def run_point(_: None, point: Point) -> tuple[dict[str, Any], Scheme]:
    with one_thread(), torch.enable_grad():
        scheme = _retrained(point.scheme, *point.training) if point.training else point.scheme
        results = headline(scheme)
    warnings = point.notes + results["warnings"]
    return {key: results[key] for key in RESULTS} | {"warnings": warnings}, scheme


def _retrained(start: Scheme, config: Config, model: AQECModel) -> Scheme:
    warm_start(model, start)
    if model.device and config.model.freeze != "drives":
        close_combs(model)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    state = config.build_trainer([]).fit(model)
    if model.device:
        refine(model, before, (config.training.refine or 0) * bool(state.step))
    return model.to_scheme().replace(origin="qecnet sweep --retrain")
