"""What ideal drives add to the terminal's output and to the report."""

from functools import partial
from typing import Any

import numpy as np

from qecnet.analysis import Plot, Sections, Table, couplings_in_use
from qecnet.systems.operators import basis_label
from qecnet.units import MHZ, show_column


class DriveSections(Sections):
    def knobs(self) -> Table:
        label = partial(basis_label, self.scheme.dims)
        couplings = couplings_in_use(self.scheme)
        moduli = show_column([abs(coupling.amplitude) for coupling in couplings], "rad/us")
        rows = [
            {
                "term": f"|{label(row)}⟩⟨{label(column)}|",
                "modulus/2π": modulus,
                "phase (rad)": f"{np.angle(amplitude):+.3f}",
            }
            for (row, column, amplitude), modulus in zip(couplings, moduli, strict=True)
        ]
        note = "Each is a term of H, with its conjugate. "
        note += "A coupling's Rabi frequency is twice its modulus."
        return Table("Drives in use", note, rows)

    def plots(self) -> list[Plot]:
        from qecnet.plots import plot_levels

        return [Plot("levels", "The drives in use.", [partial(plot_levels, self.scheme)])]

    def facts(self, results: dict[str, Any]) -> dict[str, str]:
        facts, curve = {}, results["curve"]
        if (gate := results["gate_fidelity"]) is not None:
            facts["Gate fidelity"] = f"{gate:.6f}; all else judges it as a memory"
        if results["slices"] > 1:
            facts["Schedule"] = f"{results['slices']} slices, which repeat in each duration"
        facts["Drives"] = (
            f"{len(results['couplings'])} in use, of distance {results['distance_in_use']} "
            f"(all of H: {results['hamiltonian_distance']}), which is the widest step in quanta"
        )
        if results["decay_rates"] is not None:
            columns = results["decay_rates"], results["decay_is_bound"], results["decay_labels"]
            facts["Decay rates"] = "; ".join(
                f"{'below ' * bound}{rate:.4g}/µs of {axis}"
                for rate, bound, axis in zip(*columns, strict=True)
            )
        later = zip(*(curve[key][2::2] for key in ("times", "fidelity", "break_even")), strict=True)
        return facts | {
            "Later": "; ".join(f"{f:.4f} at {t:g} µs (break-even {b:.4f})" for t, f, b in later),
            "Other measures": f"average {results['average_fidelity']:.6f}, "
            f"entanglement {results['entanglement_fidelity']:.6f}, "
            f"storage alone {results['traced_fidelity']:.6f}, "
            f"up to a unitary {results['unitary_fidelity']:.6f}, "
            f"decoded {results['decoded_fidelity']:.6f}",
        }

    def checks(self, results: dict[str, Any]) -> dict[str, str]:
        if not (errors := results.get("sensitivity")):
            return {}
        detuned = zip(errors["detuned_fidelities"], results["modes"], strict=True)
        return {
            "Independent errors": f"with each amplitude {errors['amplitude_error']:.0%} off on its "
            f"own, F = {errors['independent_error_fidelity']:.5f}",
            "Detuning": f"at {errors['detuning'] / MHZ:.3g} MHz, F = "
            + ", ".join(f"{fidelity:.5f} for the {name}" for fidelity, name in detuned),
        }
