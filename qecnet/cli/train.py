"""`qecnet train`."""

from argparse import Namespace
from dataclasses import replace

from qecnet.cli.run_folder import RunFolder
from qecnet.errors import InputError


def run(arguments: Namespace) -> None:
    flags = {
        "seed": arguments.seed,
        "model.solver": arguments.solver,
        "training.starts": arguments.starts,
        "training.max_steps": arguments.steps,
        "training.init": arguments.init,
    }
    folder = RunFolder(arguments, flags)
    if folder.resume and folder.was_search():
        raise InputError(f"{folder.path} is a search: use qecnet search --resume, or train --init")

    from qecnet.cli.display import make_console, print_summary
    from qecnet.cli.pipeline import Pipeline

    pipeline = Pipeline(folder, make_console())
    starts, settings = folder.config.training.starts, folder.config.model
    with folder.claim():
        pipeline.begin()
        screened = None
        if starts > 1 and pipeline.initial is None:
            screening = replace(
                pipeline.settings, starts=starts, generations=0, finalists=2, winners=0
            )
            # A named code is a start: only its drives are screened.
            pipeline.model.freeze(code=settings.code is not None)
            screened = pipeline.search(screening, workers=1)
            pipeline.model.freeze(code=settings.freeze == "code")
        summary = pipeline.fit(screened)
    print_summary(pipeline.console, summary, folder.path)
