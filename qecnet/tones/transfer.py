"""Moving a scheme to a device that lists its modes and drives differently."""

from dataclasses import replace

from qecnet.devices import Device, Drive, Tone, UnresolvedTone
from qecnet.devices.matching import match_modes
from qecnet.devices.stark import without_stark
from qecnet.devices.tones import amplitude, checked_tones, moved, resonance, retuned, stark_shifts
from qecnet.scheme import Scheme


def aligned(scheme: Scheme, device: Device) -> tuple[Scheme, list[str]]:
    """The same scheme, with the names and the order of the `device`'s modes; and notes."""
    if not (match := match_modes(scheme.device, device)):
        return scheme, []
    tones = [replace(tone, source=[tone.source[i] for i in match.order]) for tone in scheme.tones]
    moved = Scheme.of_device(match.device, scheme.duration, match.words(scheme.code), tones)
    return moved.replace(target=scheme.target, origin=scheme.origin), match.notes


def carried(tones: tuple[Tone, ...], old: Device, new: Device) -> list[Tone]:
    """Those that `new` can play, each with its strength, its phase and its detuning."""
    kept: list[Tone] = []
    for tone in sorted(moved(tones, -stark_shifts(old, tones)), key=lambda tone: -tone.rate):
        if not (drive := matching_drive(old.drive(tone.drive), new)):
            continue
        if sum(other.drive == drive.name for other in kept) == drive.max_tones:
            continue
        assert tone.frequency is not None
        if not old.drive(tone.drive).is_resolved:
            frequency = tone.frequency + new.bare_frequency(drive.name)
            frequency -= old.bare_frequency(tone.drive)
            same = UnresolvedTone(drive.name, amplitude(old, tone), frequency, tone.phase)
            kept += checked_tones(without_stark(new), [same])
        elif list(tone.source) in new.levels[:, new.transitions[drive.name].sources].T.tolist():
            renamed = replace(tone, drive=drive.name)
            shift = resonance(new, renamed) - resonance(old, tone)
            kept.append(retuned(new, renamed, tone.frequency + shift))
    return sorted(moved(kept, stark_shifts(new, kept)), key=lambda tone: tuple(tone.source))


def matching_drive(drive: Drive, device: Device) -> Drive | None:
    """The `device`'s drive of the same process; of several, the one with the same name."""
    same = [other for other in device.drives if _process(other) == _process(drive)]
    return max(same, key=lambda other: other.name == drive.name, default=None)


def _process(drive: Drive) -> tuple[list[str], list[str]]:
    return sorted(drive.raises), sorted(drive.lowers)
