"""The built-in models, as the benchmarks configure them."""

from functools import cache

from gateway.mapping.catalog import Catalog
from tests.support.plant import SFC3000, TRX, UCF006, UX

MODELS = (TRX, UX, SFC3000, UCF006)

_catalog = cache(Catalog)


def profile_of(device):
    return _catalog().model(device["model"]).profile(device.get("options"))
