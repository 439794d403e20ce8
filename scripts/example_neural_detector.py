"""Train a neural detector through the link, where interference dominates.

Two users stand close together, so MRT sends each much of the other's signal. That interference is
a QPSK symbol and not Gaussian noise, which a network can learn and the demapper cannot know.
"""

from typing import Any

import keras
import numpy as np
from sionna.phy import config

import xlsim

EBNO_DB = -2.0
config.seed = 1
keras.utils.set_random_seed(1)


class NeuralDetector(keras.layers.Layer):
    """Two LLRs from each equalised symbol."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [keras.layers.Dense(64, "relu") for _ in range(2)]
        self.network = keras.Sequential(
            [keras.Input((None, None, 2)), *hidden, keras.layers.Dense(2)]
        )
        self.built = True

    def call(self, y: Any, variance: Any) -> Any:
        llr = self.network(keras.ops.stack([keras.ops.real(y), keras.ops.imag(y)], axis=-1))
        return keras.ops.reshape(llr, (-1, y.shape[1], 2 * y.shape[2]))


class Trainer(keras.Model):
    """Takes one Eb/N0 for each drop; the loss is the cross-entropy of the bits and their LLRs."""

    def __init__(self, link: xlsim.link.Link) -> None:
        super().__init__()
        self.link = link
        self.built = True

    def call(self, ebno_db: Any) -> Any:
        out = self.link.run(keras.ops.shape(ebno_db)[0], ebno_db)
        loss = keras.ops.binary_crossentropy(out["coded"], out["llr"], from_logits=True)
        self.add_loss(keras.ops.mean(loss))
        return out["ber"]


array = xlsim.URA(num_horizontal=8, num_vertical=8, carrier_frequency=2e9)
positions = [[10, -0.3, 0], [10 + array.wavelength / 8, 0.3, 0]]
downlink = xlsim.Downlink(xlsim.NearFieldChannel(array), xlsim.MRT())
links = {
    "Gaussian": xlsim.link.Link(downlink, positions, num_symbols=64),
    "Neural": xlsim.link.Link(downlink, positions, num_symbols=64, detector=NeuralDetector()),
}

trainer = Trainer(links["Neural"])
trainer.compile(keras.optimizers.Adam(0.02))
trainer.fit(np.full(300 * 4, EBNO_DB), batch_size=4, verbose=0)

for name, link in links.items():
    print(f"{name} BER: {xlsim.to_numpy(link.run(200, EBNO_DB)['ber']).mean():.4f}")
