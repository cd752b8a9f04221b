"""From a scheme on a device to the files that a laboratory's instruments play."""

from qecnet.export.rack import Rack, load_rack

__all__ = ["Rack", "load_rack"]
