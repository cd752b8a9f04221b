"""What a cycle adds to the results, to the terminal's output and to the report."""

from functools import partial
from pathlib import Path
from typing import Any

from qecnet.analysis import Plot, Results, Table
from qecnet.analysis.device_sections import DeviceSections
from qecnet.cycles.config import save_cycle
from qecnet.cycles.tables import step_table
from qecnet.cycles.transfer import cycle_of
from qecnet.objectives import best_decoder
from qecnet.units import show_time


class CycleResults(Results):
    """`Results` of a cycle. The fidelity is always that after the best decoder.

    Args:
        scheme: one of a `RepeatedCycle`.
        objective: ignored.
        solver: ignored.
        tolerance: ignored.

    Attributes:
        decoder: the best one.
    """

    curve_times = (1, 2, 4)

    def _fidelities(self, *measuring: Any) -> tuple[float, float]:
        self.decoder = best_decoder(self.trajectory.at(self.scheme.duration))
        self.warnings += self.decoder.warnings()
        return self.decoder.fidelity, self.break_even_at(self.scheme.duration)

    def summary(self) -> dict[str, Any]:
        cycle = cycle_of(self.scheme)
        return super().summary() | {
            "gain": self.gain,
            "decoder_gap": self.decoder.gap,
            "cycle_us": cycle.duration,
            "cycles": cycle.count(self.scheme.duration),
        }


class CycleSections(DeviceSections):
    def hardware(self) -> list[Table]:
        tables = super().hardware()
        for row in tables[-1].rows:
            del row["most tones"]
        note = "A pulse adds w·O and its conjugate to H, where O raises and lowers these modes."
        return [*tables[:-1], tables[-1]._replace(note=note)]

    def knobs(self) -> Table:
        cycle = cycle_of(self.scheme)
        note = f"These steps repeat every {show_time(cycle.duration)}. A step with “if” acts only "
        note += "where the last measurement reported that level. No outcome is discarded."
        return Table("Cycle", note, step_table(cycle))

    def lines(self) -> dict[str, str]:
        cycle = cycle_of(self.scheme)
        count, time = cycle.count(self.scheme.duration), show_time(cycle.duration)
        lines = {"Cycle": f"{time}, so the duration is {count} cycles"}
        for row in step_table(cycle):
            step, *parts = row.values()
            lines[f"  step {step}"] = "  ".join(filter(None, parts))
        return lines

    def plots(self) -> list[Plot]:
        from qecnet.cycles import plots

        cycle = cycle_of(self.scheme)
        caption = "One cycle, with the number of each step. R rotates, D displaces, T turns the "
        caption += "frame, S is a SNAP gate, M measures and 0 resets."
        size = 9.0, 1.0 + 0.7 * len(cycle.device.modes)
        found = [Plot("timing", caption, [partial(plots.plot_timing, cycle)], size)]
        panels: Any = [partial(plots.plot_waveform, cycle, *p) for p in plots.played_drives(cycle)]
        return found + [Plot("waveforms", "The waveforms.", panels, (4.2, 3))] * bool(panels)

    def export(self, folder: Path) -> None:
        save_cycle(self.scheme, folder)

    def checks(self, results: dict[str, Any]) -> dict[str, str]:
        return {"Decoder": f"within {results['decoder_gap']:.0e} of the best"}
