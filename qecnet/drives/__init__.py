"""Ideal drives on a `System`: any elements of H, constant or held over slices of time."""

from qecnet.drives.config import SystemFile
from qecnet.drives.knobs import DriveKnobs
from qecnet.drives.protection import IdealDrives
from qecnet.drives.results import DriveResults
from qecnet.drives.search import search_problem
from qecnet.drives.sections import DriveSections
from qecnet.protection import Kind
from qecnet.systems import System

__all__ = ["DriveResults", "IdealDrives"]

_OPTIONAL = DriveResults, DriveSections, search_problem
KIND = Kind("drives", "a system", System, IdealDrives, DriveKnobs, SystemFile, *_OPTIONAL)
