"""A substitute for the 512-state North Pacific model of Menemenlis and Chechelnitsky.

Theirs came from perturbing a GCM, and is not available. This one is ours: four vertical
EOFs on 16 x 8 cells, each damped, diffused and carried westward, in monthly steps. It
was tuned to their Tables 2-4, so it illustrates those tables and does not confirm them.
"""

import numpy as np
import scipy.linalg

from jaxobs import matching

TRUTH = np.array([16.0, 8.0, 4.0, 2.0])
DECAY_MONTHS, SPEED = (228, 120, 60, 36), (0.12, 0.09, 0.06, 0.03)
STERIC = 0.4, 0.5, 0.3, 0.4
SECTIONS = [
    [(15, 4)],
    [(14, 3), (13, 3)],
    [(i, 5) for i in range(12, 15)],
    [*((i, 4) for i in range(12, 15)), (11, 3)],
    [(i, 4) for i in range(9, 15)],
]


class Basin:
    """The model's transition matrix, and the H of its altimetry and its acoustics.

    The state is (EOF, row, column). A smaller basin makes for quick trials.
    """

    def __init__(self, columns=16, rows=8):
        self.shape, self.cells = (rows, columns), rows * columns
        self.eof = np.repeat(np.arange(4), self.cells)
        row = np.repeat(np.arange(rows), columns)

        east = np.kron(np.eye(rows), np.roll(np.eye(columns), 1, axis=1))
        north = np.kron(np.eye(rows, k=1), np.eye(columns))
        neighbours = east + east.T + north + north.T
        diffusion = 0.025 * (neighbours - np.diag(neighbours.sum(axis=1)))
        waves = 4 / (row[:, None] + 1) * (east - east.T) / 2
        self.transition = scipy.linalg.block_diag(
            *(
                scipy.linalg.expm(
                    speed * waves + diffusion - np.eye(self.cells) / decay
                )
                for decay, speed in zip(DECAY_MONTHS, SPEED, strict=True)
            )
        )

        self.altimetry = np.hstack(
            [
                np.diag(weight * (1 + 0.08 * np.cos(np.pi * eof * (row + 0.5) / rows)))
                for eof, weight in enumerate(STERIC)
            ]
        )
        means = np.zeros((len(SECTIONS), *self.shape))
        for mean, section in zip(means, SECTIONS, strict=True):
            for i, j in section:
                mean[j % rows, i % columns] += 1 / len(section)
        self.acoustics = np.kron(np.eye(4), means.reshape(len(SECTIONS), -1))

    def model(self, H, *, noisy=False):
        """Return a model with a variance for each EOF, and if `noisy`, for the data."""
        noise = np.ones((1, len(H))) if noisy else None
        return matching.ErrorModel(self.transition, H, matching.basis(self.eof), noise)
