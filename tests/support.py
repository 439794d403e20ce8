"""Small helpers that the tests of the layers share."""

import keras
import numpy as np

import xlsim

DOUBLE = {"precision": "double"}
SMALL = xlsim.URA(16, 12, 2e9)
PAPER = xlsim.URA(50, 40, 2e9)


def values(x):
    """Tensors in any nesting as NumPy arrays."""
    return keras.tree.map_structure(xlsim.to_numpy, x)


def db(x):
    return 10 * np.log10(values(x))


def drops(batch_size, **settings):
    """Positions and clusters; six users at 10 to 20 m unless told otherwise."""
    settings = {"num_users": 6, "distance": 10.0, "cluster_spread": 4.0} | settings
    return values(xlsim.ClusteredUsers(**settings)(batch_size))


def at(*users):
    """One drop [1, U, 3] from (range, azimuth, elevation) in metres and degrees."""
    r, azimuth, elevation = np.array(users, float).T
    azimuth, elevation = np.radians(azimuth), np.radians(elevation)
    ground = r * np.cos(elevation)
    return np.stack(
        [ground * np.cos(azimuth), ground * np.sin(azimuth), r * np.sin(elevation)], -1
    )[None]


def channels(positions, array=SMALL, **settings):
    return values(xlsim.NearFieldChannel(array, **DOUBLE, **settings)(positions))


def rayleigh(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


PRECODERS = {
    "zf": lambda array, **kw: xlsim.ZF(**kw),
    "mrt": lambda array, **kw: xlsim.MRT(**kw),
    "rzf": lambda array, **kw: xlsim.RZF(**kw),
    "wmmse": lambda array, **kw: xlsim.WMMSE(iterations=3, **kw),
    "mzf": xlsim.MZF,
    "mzf_aligned": lambda array, **kw: xlsim.MZF(array, align_rows=True, **kw),
    "tzf": xlsim.TZF,
    "tzf_general": lambda array, **kw: xlsim.TZF(array, form="general", **kw),
    "szf": xlsim.SZF,
    "szf_auto": lambda array, **kw: xlsim.SZF(array, rank="auto", tiles=2, **kw),
}


def downlink(name, array=SMALL, precision="double", scheduler=None, **settings):
    """A model with the precoder ``name``; ``scheduler`` holds the scheduler's settings."""
    if scheduler is not None:
        scheduler = xlsim.ElevationScheduler(array, precision=precision, **scheduler)
    channel = xlsim.NearFieldChannel(array, precision=precision)
    return xlsim.Downlink(
        channel, PRECODERS[name](array, precision=precision), scheduler, **settings
    )


def gradient(function, x):
    """Of a scalar function, by the back end's automatic differentiation."""
    if keras.backend.backend() == "torch":
        import torch

        x = torch.tensor(x, requires_grad=True)
        return values(torch.autograd.grad(function(x), x)[0])
    import tensorflow as tf

    x = tf.constant(x)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = function(x)
    return values(tf.convert_to_tensor(tape.gradient(y, x)))
