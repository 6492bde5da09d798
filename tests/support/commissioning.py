"""Meters and sites for the tests of the commissioning commands."""

from gateway.mapping.catalog import Catalog
from gateway.simulator.meter import SimulatedMeter

CATALOG = Catalog()
MODELS = [CATALOG.model(each) for each in CATALOG.ids]


def profile_of(device):
    return CATALOG.model(device["model"]).profile(device.get("options"))


def meter_of(device, line=None, **changes):
    device = device | changes
    return SimulatedMeter(profile_of(device), device["address"], line, moving=False)


def one_meter(plant, device, **sections):
    """A site whose only meter is called m. Returns the simulated one."""
    plant.build({"line1": {"devices": {"m": device}}}, **sections)
    return plant.meters["m"]


def start_gateway(plant):
    plant.start()
    plant.wait_for((plant.folder / "state" / "control.sock").exists)
