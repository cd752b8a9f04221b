"""Hardware with its knobs as parameters: from those to operators, and from given values back."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from qecnet.codes import named_code
from qecnet.devices import Tone
from qecnet.devices.words import parse_words
from qecnet.errors import InputError
from qecnet.inputs import arrays, limits
from qecnet.inputs.arrays import ArrayLike
from qecnet.model.parameters import Amplitudes, CodeWords, Rates
from qecnet.model.schedules import Schedule
from qecnet.model.tones import Tones
from qecnet.solvers import Support
from qecnet.solvers.controlled import Drives
from qecnet.systems import System
from qecnet.systems.fitting import fit_amplitudes
from qecnet.systems.operators import basis_label, stored_quanta

_INITIAL_AMPLITUDE = 0.01  # of the bound


class TunableHardware(nn.Module):
    """A model's parameters: `words`, `amplitudes`, `root_rates`, `engineered` and `tones`."""

    drift: Tensor
    decay_ops: Tensor
    fixed_jump_ops: Tensor
    coupling_elements: Tensor
    coupling_controls: Tensor
    coupling_values: Tensor
    levels: Tensor

    def __init__(
        self, system: System, words: int, schedule: Schedule | None, tones: Tones | None
    ) -> None:
        super().__init__()
        self.system, self.schedule = system, schedule
        self.logical_dim = arrays.to_count(words, "logical_dim")
        stored = arrays.storage_states(system.dims, system.storage)
        if words > (room := len(stored) if tones else system.size):
            raise InputError(f"{words} code words do not fit in dimension {room}")
        if tones and schedule:
            raise InputError("a device's tones are steady: they cannot have a schedule")
        limits.check_array_size((self.logical_dim * system.size) ** 2, "the evolved operators")
        system.reference_code(self.logical_dim)
        basis = schedule.basis() if schedule else None
        if basis is not None:
            operators = len(basis) * (1 + len(system.dissipators) + len(system.engineered))
            limits.check_array_size(operators * system.size**2, "the operators of all slices")

        self.words = CodeWords(words, system.size, stored if tones else None)
        self.tones = tones
        bounds, is_real = (
            (tones.bounds, tones.bounds < 0) if tones else (system.bounds, system.is_real)
        )
        self.amplitudes = Amplitudes(bounds, is_real, basis)
        self.root_rates = Rates(system.dissipators, basis)
        elements = system.engineered_bounds
        self.engineered = Amplitudes(elements, np.zeros(len(elements), bool), basis)
        constants = {
            "drift": system.drift,
            "levels": stored_quanta(system.dims, system.storage).astype(float),
            "decay_ops": system.decay_ops,
            "fixed_jump_ops": system.jump_ops([d.rate for d in system.dissipators]),
            "coupling_elements": system.couplings.row.astype(np.int64),
            "coupling_controls": system.couplings.col.astype(np.int64),
            "coupling_values": system.couplings.data,
        }
        for name, constant in constants.items():
            self.register_buffer(name, torch.from_numpy(constant), persistent=False)
        self.support = _trainable_elements(system)
        self.drives = Drives.of(system)

    def _randomise(self, seed: int) -> None:
        rng = np.random.default_rng(arrays.to_count(seed, "seed", least=0))
        words, system = self.logical_dim, self.system
        stored = len(arrays.storage_states(system.dims, system.storage))
        levels = stored if stored > words or self.tones else self.system.size
        self.set_code(rng.normal(size=(words, 2 * levels)).view(complex))
        for module in (self.amplitudes, self.engineered):
            bounds = module.bounds.numpy()
            module.set(_INITIAL_AMPLITUDE * bounds * np.exp(2j * np.pi * rng.random(len(bounds))))

    def code(self) -> Tensor:
        """The orthonormal code words as rows, shape (d, n)."""
        return self.words()

    def hamiltonian(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Tensor:
        """Drift and drives, shape (n, n); with `gains` on the drives, and the storage detuned."""
        amplitudes = self.amplitudes()
        if gains is not None:
            amplitudes = amplitudes * amplitudes.new_tensor(gains)
        terms = amplitudes[..., self.coupling_controls] * self.coupling_values
        drive = terms.new_zeros((*terms.shape[:-1], self.drift.numel()))
        drive = drive.index_add(-1, self.coupling_elements, terms).unflatten(-1, self.drift.shape)
        return self.drift + detuning * self.levels.diag() + drive + drive.mH

    def rates(self) -> Tensor:
        """The rate of each dissipator, in 1/µs."""
        return self.root_rates() ** 2

    def jump_ops(self) -> Tensor:
        """The jump operators with √rate included, engineered ones last, shape (k, n, n)."""
        natural = self.root_rates()[..., None, None] * self.decay_ops
        if not self.system.engineered:
            return natural
        made = natural.new_zeros(
            (*natural.shape[:-3], len(self.system.engineered), *self.drift.shape)
        )
        made[(..., *self.system.engineered_elements.T)] = self.engineered()
        return torch.cat([natural, made], dim=-3)

    def mean_level(self) -> Tensor:
        """The mean number of quanta in the storage modes, over the code."""
        return torch.view_as_real(self.code()).square().sum(2).mean(0) @ self.levels

    def photon_number(self) -> float:
        """`mean_level`, as a plain number."""
        with torch.no_grad():
            return self.mean_level().item()

    def set_code(self, states: ArrayLike) -> None:
        """Start from these code words, which are orthonormalised in order.

        Args:
            states: d kets, or an array (d, n). Kets of the storage modes alone get every other
                mode in level 0. Or d texts such as "|1> + |5>"; or a name that
                `qecnet.codes.named_code` knows.
        """
        dims, storage = self.system.dims, self.system.storage
        stored = [dims[mode] for mode in storage]
        if isinstance(states, str):
            states = np.kron(named_code(states, stored[0]), np.eye(1, math.prod(stored[1:])))
        elif (
            isinstance(states, list | tuple) and all(isinstance(s, str) for s in states) and states
        ):
            states = parse_words(states, stored)
        with torch.no_grad():
            kets = arrays.to_kets(states, "states", dims, storage)
        if len(kets) != self.logical_dim:
            raise InputError(
                f"states must have shape ({self.logical_dim}, {self.system.size}), "
                f"but has shape {kets.shape}"
            )
        self.words.set(arrays.orthonormalise(kets, "the code words"))

    def set_hamiltonian(self, hamiltonian: ArrayLike) -> None:
        """Start from this Hamiltonian, drift included, so that `hamiltonian()` returns it.

        Raises:
            InputError: the controls cannot express it within their bounds. Nothing is changed.
        """
        if self.tones:
            raise InputError("a device is driven by tones: use set_tones")
        system = self.system
        with torch.no_grad():
            target = arrays.to_hamiltonian(hamiltonian, "hamiltonian", system.dims)
        amplitudes = fit_amplitudes(system, target - system.drift)
        missing = abs(target - system.hamiltonian(amplitudes))
        rounding = 5e-7 * abs(target - system.drift).max() + 1e-7 * abs(target)
        if (missing > rounding).any():
            i, j = np.unravel_index((missing - rounding).argmax(), missing.shape)
            ket, bra = (basis_label(system.dims, int(index)) for index in (i, j))
            raise InputError(
                f"the drift and controls cannot express this Hamiltonian: {missing[i, j]:.3g} "
                f"rad/µs of the element |{ket}⟩⟨{bra}| is left over"
            )
        excess = abs(amplitudes) / system.bounds
        if (excess > 1 + 5e-7).any():
            worst = int(excess.argmax())
            raise InputError(
                f"this Hamiltonian needs {abs(amplitudes[worst]):.6g} rad/µs of controls[{worst}] "
                f"{system.controls[worst].name}, past its bound of {system.bounds[worst]:.6g}"
            )
        self.amplitudes.set(amplitudes)

    def set_tones(self, tones: Iterable[Tone]) -> list[str]:
        """Start a device from these tones, and no others. Returns a note for each that changed."""
        if not self.tones:
            raise InputError("only a Device has tones: use set_hamiltonian")
        rates, notes = self.tones.place(tones)
        self.amplitudes.set(rates)
        return notes

    def freeze(self, *, code: bool = False, drives: bool = False) -> None:
        """Keep the code, or the drives and rates, fixed in training. `freeze()` frees both."""
        self.words.requires_grad_(not code)
        for module in self.children():
            if module is not self.words:
                module.requires_grad_(not drives)


def _trainable_elements(system: System) -> Support:
    driven = np.zeros((system.size, system.size), bool)
    driven.flat[system.couplings.row] = True
    trainable = np.array([dissipator.trainable for dissipator in system.dissipators], bool)
    engineered = [channel.op.toarray() != 0 for channel in system.engineered]
    jumps = np.array([*((system.decay_ops != 0) & trainable[:, None, None]), *engineered])
    return Support.from_masks(driven | driven.T, jumps.reshape(-1, *driven.shape))
