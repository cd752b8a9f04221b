"""Fine-tuning a program's words and tones, under the circuit's own Kerr term and crosstalk."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.circuit.compiler import Couplings, Program, follow_levels, play
from qecnet.circuit.conversion import as_device
from qecnet.devices.tones import frequencies, tone_rows
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.model import AQECModel
from qecnet.objectives import Penalty
from qecnet.scheme import Scheme
from qecnet.training.search.descent import maximise
from qecnet.units import MHZ

_FIRST_STEP = 2**-3
_MOST_MISS = 0.024 * MHZ
_FAINT = 0.003  # of the strongest drive: a tone that is not worth playing


def fine_tune(program: Program, duration: float, evaluations: int = 80) -> Program:
    """Train a program's words and tones for the modified fidelity. This takes seconds.

    No drive becomes stronger than the scheme's strongest.

    Args:
        program: the compiled scheme.
        duration: the time at which the fidelity is maximised, in µs.
        evaluations: the most gradients to compute.

    Returns:
        The tuned program, without any tones that became negligible.

    Raises:
        InputError: the tones are too close to other transitions for a device's training model.
    """
    start = as_device(program, duration)
    assert start.device
    settings: dict = {"objective": "modified", "logical_dim": len(start.code), "seed": 0}
    model = AQECModel(start.device, duration, "auto", **settings)
    assert model.tones
    model.set_code(start.code)
    model.set_tones(start.tones)
    renamed = [t.source for t in model.to_scheme().tones] != [t.source for t in start.tones]
    if not model.tones.is_averaged or renamed or len(start.tones) != len(program.tones):
        raise InputError("its tones lie too close to other transitions")
    model.tones.in_own_frame = model.tones.rough = True
    model.penalties = (_detuning_penalty(program, start),)
    maximise(model.fidelity, model.parameters(), evaluations, _FIRST_STEP)
    return follow_levels(_from_model(program, model), program.stark_shifts())


def _detuning_penalty(program: Program, start: Scheme) -> Penalty:
    """Keeps each tone near its transition in the idle circuit, where spectroscopy will find it."""
    assert start.device
    energies = program.hardware.energies.reshape(program.hardware.dims)
    rows = tone_rows(start.device, start.tones)
    idle = [energies[*row["to"]] - energies[*row["from"]] for row in rows]
    misses = torch.from_numpy(frequencies(start.tones) - idle)
    allowed = misses.abs().clamp(min=_MOST_MISS)

    def penalty(model: Any) -> Tensor:
        return (((misses + model.tones()).abs() / allowed - 1).clamp(min=0) ** 2).sum()

    return penalty


def _from_model(program: Program, model: AQECModel) -> Program:
    assert model.device
    assert model.tones
    tuned, scheme = model.to_scheme(), program.reduction.scheme
    couplings: Couplings = {
        (tuple(row["from"]), tuple(row["to"])): tone.rate * np.exp(-1j * tone.phase)
        for tone, row in zip(tuned.tones, tone_rows(model.device, tuned.tones), strict=True)
    }
    strongest = program.speed * abs(scheme.hamiltonian).max()
    couplings = {pair: z for pair, z in couplings.items() if abs(z) > _FAINT * strongest}
    frame, moved = program.frame.reshape(program.hardware.dims).copy(), model.tones.frame()
    moved = frame[0, 0, 0] + moved.reshape(tuned.dims) - moved[0]
    frame[:, :2, 0] = moved[:, :, 0]
    frame[:, :, 1] = frame[:, :, 0] + moved[0, 0, 1] - moved[0, 0, 0]

    words = tuned.code.reshape(-1, *tuned.dims)[:, :-1, :, 0].reshape(len(tuned.code), -1)
    drive = np.zeros((scheme.size,) * 2, complex)
    for ((m, _, c), (n, _, _)), element in couplings.items():
        drive[2 * n + 1, 2 * m] += 0 if c else element / program.speed
    code = arrays.orthonormalise(words, "the tuned words")
    scheme = scheme.replace(code=code, hamiltonian=drive + drive.conj().T)
    program = replace(program, reduction=program.reduction._replace(scheme=scheme))
    return play(program, frame.ravel(), couplings)
