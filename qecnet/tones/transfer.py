"""Moving a scheme to a device that lists its modes and drives differently."""

from dataclasses import replace

from qecnet.devices import Device, Drive, Tone
from qecnet.devices.tones import resonance, retuned
from qecnet.errors import InputError
from qecnet.scheme import Scheme


def aligned(scheme: Scheme, device: Device) -> tuple[Scheme, list[str]]:
    """The same scheme, with the names and the order of the `device`'s modes; and notes.

    Modes are matched by name. Those that are left are paired in order, storage with storage.
    """
    old, theirs, ours = scheme.device, scheme.mode_names(), [mode.name for mode in device.modes]
    guessed = dict(zip(_unmatched(old, ours), _unmatched(device, theirs), strict=True))
    names = {name: name for name in theirs} | guessed
    stored, wanted = [theirs[i] for i in old.storage], [ours[i] for i in device.storage]
    if {names[name] for name in stored} != set(wanted):
        raise InputError(
            f"the scheme keeps its code in {', '.join(stored)}, but this device in "
            f"{', '.join(wanted)}: give the same modes storage = true"
        )
    if theirs == ours:
        return scheme, []
    order = [list(names.values()).index(name) for name in ours]
    modes = [
        replace(old.modes[i], name=name, storage=i in old.storage)
        for i, name in zip(order, ours, strict=True)
    ]
    shifts = [replace(s, modes=(names[s.modes[0]], names[s.modes[1]])) for s in old.shifts]
    drives = [
        replace(d, raises=[names[n] for n in d.raises], lowers=[names[n] for n in d.lowers])
        for d in old.drives
    ]
    tones = [replace(tone, source=[tone.source[i] for i in order]) for tone in scheme.tones]
    words = scheme.code.reshape(-1, *old.dims).transpose(0, *(i + 1 for i in order))
    code = words.reshape(scheme.code.shape)
    moved = Scheme.of_device(Device(modes, shifts, drives), scheme.duration, code, tones)
    notes = [f"took the scheme's mode {before} to be {now}" for before, now in guessed.items()]
    return moved.replace(target=scheme.target, origin=scheme.origin), notes


def _unmatched(device: Device, others: list[str]) -> list[str]:
    order = sorted(range(len(device.modes)), key=lambda index: index not in device.storage)
    return [device.modes[i].name for i in order if device.modes[i].name not in others]


def carried(tones: tuple[Tone, ...], old: Device, new: Device) -> list[Tone]:
    """Those that `new` can play, each with its rate, phase and detuning from its own transition."""
    kept: list[Tone] = []
    for tone in sorted(tones, key=lambda tone: -tone.rate):
        if not (drive := matching_drive(old.drive(tone.drive), new)):
            continue
        exists = list(tone.source) in new.levels[:, new.transitions[drive.name].sources].T.tolist()
        if exists and sum(other.drive == drive.name for other in kept) < drive.max_tones:
            assert tone.frequency is not None
            moved = replace(tone, drive=drive.name)
            shift = resonance(new, moved) - resonance(old, tone)
            kept.append(retuned(new, moved, tone.frequency + shift))
    return sorted(kept, key=lambda tone: tuple(tone.source))


def matching_drive(drive: Drive, device: Device) -> Drive | None:
    """The `device`'s drive of the same process; of several, the one with the same name."""
    same = [other for other in device.drives if _process(other) == _process(drive)]
    return max(same, key=lambda other: other.name == drive.name, default=None)


def _process(drive: Drive) -> tuple[list[str], list[str]]:
    return sorted(drive.raises), sorted(drive.lowers)
