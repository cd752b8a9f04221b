"""The files that release 0.3 (commit 7394a5a) wrote must always open. Never regenerate them.

In files-0.3, configs/ has the inputs. Each KIND-run, KIND-search and KIND-sweep was stopped by
SIGINT, and KIND-finished is KIND-run after it was resumed. Figures and TensorBoard's logs are left
out. opened.json has what the release read from each file, and resumed.json what it reached from
each interrupted folder.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qecnet import InputError, Scheme, workflows
from qecnet.config import load_config
from qecnet.export import load_rack
from qecnet.fitting import fit_curves
from qecnet.objectives import scheme_fidelity
from qecnet.training import load_checkpoint
from tests.released import (
    FILES_0_3,
    INTERFACE_0_3,
    KINDS_0_3,
    differences,
    lost_keys,
    read_json,
    slow_except,
)

CONFIGS = FILES_0_3 / "configs"
OPENED = read_json(FILES_0_3 / "opened.json")
RESUMED = read_json(FILES_0_3 / "resumed.json")

# The scheme and the lab file of each export.
EXPORTS = {
    "tones": (FILES_0_3 / "tones-finished", CONFIGS / "rack-encoding.toml"),
    "cycle": (CONFIGS / "cycle.toml", CONFIGS / "rack.toml"),
    "cat": (CONFIGS / "cat.toml", CONFIGS / "rack.toml"),
}

READ_TOLERANCE = 1e-11  # of a value that stands in a file
SOLVED_TOLERANCE = 1e-5  # of a value that is computed from those
# Cycles are now skipped by another method, whose gradient differs within the tolerance of training.
# The fidelities stay as they were, but knobs on which they hardly depend end a little elsewhere.
CYCLE_TOLERANCE = 1e-3
FIDELITY_KEYS = ("fidelity", "break_even", "objective_value")


def as_json(value):
    """With arrays as lists, complex numbers as pairs, and paths as seen from files-0.3."""

    def convert(item):
        if isinstance(item, complex):
            return [item.real, item.imag]
        if isinstance(item, Path):
            return item.resolve().relative_to(FILES_0_3.resolve()).as_posix()
        return item.tolist()

    return json.loads(json.dumps(value, default=convert))


def parameter_values(scheme):
    parameters = scheme.protection.parameters()
    return {key: parameter.value for key, parameter in parameters.items()}


def input_errors(scheme):
    uncertainty = scheme.uncertainty
    if uncertainty is None:
        return None
    return {
        "sources": [[each.key, each.steps, each.is_tuning] for each in uncertainty.sources],
        "correlations": uncertainty.correlations,
        "tones_stay_put": uncertainty.tones_stay_put,
    }


def contents_of_scheme(scheme):
    read = {
        "dims": scheme.dims,
        "storage": scheme.storage,
        "duration": scheme.duration,
        "origin": scheme.origin,
        "modes": scheme.mode_names(),
        "channels": scheme.channel_names(),
        "code": scheme.code,
        "parameters": parameter_values(scheme),
        "errors": input_errors(scheme),
    }
    solved = {"fidelity": scheme_fidelity(scheme)}
    return {"read": read, "solved": solved}


def contents_of_config(path):
    config = load_config(path)
    read = {"settings": config.flat()}
    solved = {}
    if config.modes:  # a config of ideal drives holds no scheme
        scheme = workflows.load_scheme(path)
        read["parameters"] = parameter_values(scheme)
        solved["errors"] = input_errors(scheme)
        solved["fidelity"] = scheme_fidelity(scheme)
    return {"read": read, "solved": solved}


def contents_of_checkpoint(path):
    checkpoint = load_checkpoint(path)
    read = {
        "model": checkpoint.model,
        "state": checkpoint.trainer["state"],
        "horizon": checkpoint.trainer["horizon"],
    }
    solved = {"fidelity": scheme_fidelity(checkpoint.scheme)}
    return {"read": read, "solved": solved}


def contents_of(name):
    """What qecnet reads from a file, and what it computes from that."""
    path = FILES_0_3 / name
    if path.suffix == ".npz":
        contents = contents_of_scheme(Scheme.load(path))
    elif path.suffix == ".pt":
        contents = contents_of_checkpoint(path)
    elif path.stem.startswith("rack"):
        contents = {"read": load_rack(path).model_dump(), "solved": {}}
    else:
        contents = contents_of_config(path)
    return as_json(contents)


@pytest.mark.parametrize("name", OPENED)
def test_a_file_opens_whole(name):
    released = OPENED[name]
    found = contents_of(name)
    assert differences(released["read"], found["read"], READ_TOLERANCE) == []
    assert differences(released["solved"], found["solved"], SOLVED_TOLERANCE) == []


def test_the_comparison_can_fail():
    released = {"steps": [{"angle": 0.5}], "name": "cat"}
    assert differences(released, released | {"further": 1}, 1e-6) == []
    for changed in [[], [{}], [{"angle": 0.501}], [{"angle": None}], [{"angle": float("nan")}]]:
        assert differences(released, released | {"steps": changed}, 1e-6)
    assert differences(released, released | {"name": "cycle"}, 1e-6)


@pytest.mark.parametrize("kind", KINDS_0_3)
def test_a_scheme_keeps_its_arrays_when_it_is_saved_again(kind, tmp_path):
    """Programs read these with NumPy alone."""
    path = FILES_0_3 / f"{kind}-finished" / "scheme.npz"
    Scheme.load(path).save(tmp_path / "again.npz")
    released = arrays_in(path)
    found = arrays_in(tmp_path / "again.npz")
    assert differences(released, found, READ_TOLERANCE) == []


def arrays_in(path):
    """Those of a scheme file but its version, with JSON text parsed."""
    with np.load(path) as archive:
        arrays = as_json(dict(archive))
    del arrays["format_version"]
    for key in arrays.keys() & {"recipe", "device", "cycle", "uncertainty"}:
        arrays[key] = json.loads(arrays[key])
    return arrays


@pytest.mark.parametrize("name", ["last.pt", "best.pt"])
@pytest.mark.parametrize("kind", KINDS_0_3)
def test_a_checkpoint_fits_the_model_of_its_own_config(kind, name, tmp_path):
    checkpoint = load_checkpoint(FILES_0_3 / f"{kind}-run" / "checkpoints" / name)
    (tmp_path / "config.toml").write_text(checkpoint.config, "utf-8")
    model = load_config(tmp_path / "config.toml").build_model()
    model.load_state_dict(checkpoint.model)
    rebuilt = model.to_scheme()
    stored = checkpoint.scheme
    if model.words_follow_drives:  # they are eigenvectors, whose signs vary with the processor
        overlaps = np.diag(rebuilt.code.conj() @ stored.code.T)
        phases = np.exp(1j * np.angle(overlaps))
        rebuilt = rebuilt.replace(code=phases[:, None] * rebuilt.code)
    assert rebuilt.is_close(stored)


def copy_of(name, tmp_path):
    return shutil.copytree(FILES_0_3 / name, tmp_path / name)


def resume(command, folder, *arguments, **options):
    """A finished task or point that no longer opens would be silently computed again."""
    finished = [*folder.glob("starts/*.npz"), *folder.glob("points/*")]
    written = [path.stat().st_mtime_ns for path in finished]
    result = command(*arguments, out=folder, resume=True, workers=1, **options)
    assert [path.stat().st_mtime_ns for path in finished] == written
    return result


def outcome_of(run):
    checkpoint = load_checkpoint(run.folder / "checkpoints" / "last.pt")
    tasks = {}
    for path in sorted(run.folder.glob("starts/*.npz")):
        with np.load(path) as task:
            tasks[path.stem] = task["fidelity"].item()
    outcome = {
        "summary": read_json(run.folder / "summary.json"),
        "history": checkpoint.trainer["state"]["history"],
        "tasks": tasks,
        "leaderboard": [entry["fidelity"] for entry in run.leaderboard],
    }
    return as_json(outcome)


def columns_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return next(csv.reader(file))


def check_keys_and_columns(folder):
    """Further columns may only come last, since programs may count them."""
    json_files = INTERFACE_0_3["keys"].get(folder.name, {})
    csv_files = INTERFACE_0_3["columns"].get(folder.name, {})
    assert json_files or csv_files
    for name, keys in json_files.items():
        assert lost_keys(keys, read_json(folder / name)) == set()
    for name, released in csv_files.items():
        columns = columns_of(folder / name)
        assert columns[: len(released)] == released


def fidelities_in(values):
    return {key: values[key] for key in FIDELITY_KEYS if key in values}


def check_as_released(run):
    released = RESUMED[run.folder.name]
    found = outcome_of(run)
    if released["summary"].get("flips"):
        # A cat's slow modes are now sought from its wells. That moves the rates by about 1e-4,
        # which the line searches of the last steps turn into another path to the same optimum.
        assert found["history"] == pytest.approx(released["history"], abs=2e-4)
        bit_flip_times = [each["summary"]["flips"]["bit_flip_us"] for each in (found, released)]
        assert bit_flip_times[0] == pytest.approx(bit_flip_times[1], rel=0.01)
        released = {key: released[key] for key in ("tasks", "leaderboard")}
    if "cycle_us" in released.get("summary", {}):
        assert differences(released["summary"], found["summary"], CYCLE_TOLERANCE) == []
        released = released | {"summary": fidelities_in(released["summary"])}
    assert differences(released, found, SOLVED_TOLERANCE) == []
    assert found["tasks"].keys() == released["tasks"].keys()
    check_keys_and_columns(run.folder)


@pytest.mark.parametrize("kind", slow_except(KINDS_0_3, "tones"))
def test_a_training_resumes_to_the_released_result(kind, tmp_path):
    folder = copy_of(f"{kind}-run", tmp_path)
    check_as_released(resume(workflows.train, folder))
    logged = EventAccumulator(str(folder)).Reload().Scalars("fidelity")
    assert min(event.step for event in logged) > 0, "it trained from the start again"


@pytest.mark.slow
def test_a_training_resumes_with_its_config_and_without_its_overrides(tmp_path):
    """command.json says that training.patience was set on the command line."""
    folder = copy_of("tones-run", tmp_path)
    check_as_released(resume(workflows.train, folder, CONFIGS / "tones.toml", seed=11))


def test_a_training_does_not_resume_with_a_config_that_has_lost_a_setting(tmp_path):
    """Only command.json says that training.refine was not set on the command line."""
    folder = copy_of("tones-run", tmp_path)
    text = (CONFIGS / "tones.toml").read_text("utf-8")
    edited = tmp_path / "tones.toml"
    edited.write_text(text.replace("refine = 2\n", ""), "utf-8")
    with pytest.raises(InputError, match=r"training\.refine"):
        workflows.train(edited, out=folder, resume=True, seed=11)


@pytest.mark.parametrize("kind", slow_except(KINDS_0_3, "drives"))
def test_a_search_resumes_to_the_released_result(kind, tmp_path):
    folder = copy_of(f"{kind}-search", tmp_path)
    check_as_released(resume(workflows.search, folder))


@pytest.mark.parametrize("kind", slow_except([*KINDS_0_3, "matrices"], "drives", "matrices"))
def test_a_sweep_resumes_to_the_released_result(kind, tmp_path):
    """Those of drives and of matrices are of version 2, with a config and without one."""
    folder = copy_of(f"{kind}-sweep", tmp_path)
    rows = resume(workflows.sweep, folder).rows
    released = RESUMED[folder.name]
    if kind == "cycle":
        assert differences(released, as_json(rows), CYCLE_TOLERANCE) == []
        released = [fidelities_in(row) for row in released]
    assert differences(released, as_json(rows), SOLVED_TOLERANCE) == []
    check_keys_and_columns(folder)


@pytest.mark.slow
def test_a_fit_gives_the_released_values(tmp_path):
    folder = workflows.fit(CONFIGS / "measured.toml", out=tmp_path / "fit").folder
    released = read_json(FILES_0_3 / "fit" / "fit.json")
    found = read_json(folder / "fit.json")
    for key, fitted in released["values"].items():
        refitted = found["values"][key]
        assert refitted["unit"] == fitted["unit"]
        assert refitted["value"] == pytest.approx(fitted["value"], rel=1e-5)

    # The release mixed the noise of the two curves. Each error is now that of its own curve alone.
    config = load_config(CONFIGS / "measured.toml")
    for key, curve in zip(config.fit.free, config.fit.curves, strict=True):
        alone = fit_curves(config.changed("fit", free=(key,), curves=(curve,))).as_data()
        assert found["values"][key]["error"] == pytest.approx(alone["values"][key]["error"], 1e-2)
    assert differences(released["curves"], found["curves"], SOLVED_TOLERANCE) == []
    check_keys_and_columns(folder)


def samples_in(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export_gives_the_released_samples(kind, tmp_path):
    stored = FILES_0_3 / f"{kind}-export"
    scheme, lab = EXPORTS[kind]
    folder = workflows.export(scheme, lab, out=tmp_path / stored.name).folder
    released = read_json(stored / "export.json")
    found = read_json(folder / "export.json")
    figures = {key: released[key] for key in ("fidelity", "lifetime_us", "loop_us", "lines")}
    assert differences(figures, found, SOLVED_TOLERANCE) == []
    assert set(released["files"]) <= set(found["files"])
    for line in released["lines"].values():
        samples = samples_in(folder / line["file"])
        assert samples == pytest.approx(samples_in(stored / line["file"]), abs=1e-9)
    check_keys_and_columns(folder)


@pytest.mark.slow
def test_an_export_replaces_the_files_of_a_released_one(tmp_path):
    folder = copy_of("tones-export", tmp_path)
    summary = workflows.export(*EXPORTS["cat"], out=folder).summary
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name[0] != "."]
    names = {path.relative_to(folder).as_posix() for path in paths}
    assert names == {"export.json", *summary["files"]}
