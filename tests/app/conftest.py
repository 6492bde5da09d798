from tests.support.plant import plant
from tests.support.rig import rig

__all__ = ["plant", "rig"]
