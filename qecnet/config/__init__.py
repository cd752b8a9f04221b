"""Configuration: a preset or a TOML file in, a checked `Config` out."""

from qecnet.config.circuit import load_circuit, load_circuit_config
from qecnet.config.fields import Section
from qecnet.config.loading import load_config, preset_names
from qecnet.config.schema import Config

__all__ = [
    "Config",
    "Section",
    "load_circuit",
    "load_circuit_config",
    "load_config",
    "preset_names",
]
