"""Ready-made models, and the parts that every model is built from."""

from ..sysid.neural_system import NeuralSystem
from .ready.acoustic import Acoustic
from .ready.linear import LinearGaussian
from .ready.lorenz63 import Lorenz63
from .ready.lorenz96 import Lorenz96
from .ready.range_only import RangeOnly
from .ready.sensor_network import SensorNetwork
from .ready.skewed_t import SkewedT
from .ready.volatility import StochasticVolatility

__all__ = [
    "Acoustic",
    "LinearGaussian",
    "Lorenz63",
    "Lorenz96",
    "NeuralSystem",
    "RangeOnly",
    "SensorNetwork",
    "SkewedT",
    "StochasticVolatility",
]
