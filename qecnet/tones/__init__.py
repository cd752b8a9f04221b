"""Steady tones on a `Device`."""

from qecnet.devices import Device
from qecnet.protection import Kind
from qecnet.tones.config import DeviceFile
from qecnet.tones.knobs import ToneKnobs
from qecnet.tones.protection import SteadyTones
from qecnet.tones.results import ToneResults
from qecnet.tones.search import ToneSearch
from qecnet.tones.sections import ToneSections

__all__ = ["SteadyTones", "ToneResults"]

_OPTIONAL = ToneResults, ToneSections, ToneSearch
KIND = Kind("tones", "a device", Device, SteadyTones, ToneKnobs, DeviceFile, *_OPTIONAL)
