"""The paper's equations in plain NumPy, one drop at a time. It shares no code with xlsim."""

import numpy as np


def elements(array):
    """[rows, columns, 3], for half-wavelength spacing."""
    step = 299792458 / array.carrier_frequency / 2
    grid = np.zeros((array.num_vertical, array.num_horizontal, 3))
    for n, m in np.ndindex(grid.shape[:2]):
        grid[n, m, 1] = (m - (array.num_horizontal - 1) / 2) * step
        grid[n, m, 2] = (n - (array.num_vertical - 1) / 2) * step
    return grid


class Drop:
    """Channels and elevations, [users, rows, columns]. ``sideways`` groups in azimuth."""

    def __init__(self, array, positions, sideways=False):
        self.wavenumber = 2 * np.pi * array.carrier_frequency / 299792458
        grid, up = elements(array), 2
        if sideways:
            grid, up = grid.transpose(1, 0, 2), 1
        offsets = np.asarray(positions)[:, None, None] - grid
        distances = np.linalg.norm(offsets, axis=-1)
        self.heights = grid[:, 0, up]
        self.channels = np.exp(-1j * self.wavenumber * distances)
        self.elevations = np.arcsin(offsets[..., up] / distances)
        self.angles = self.elevations.mean(axis=(1, 2))
        self.num_users, self.num_rows, self.num_columns = distances.shape
        self.h = self.channels.reshape(self.num_users, -1)


def projector(vectors):
    """On the span of the rows of ``vectors``."""
    return vectors.T @ np.linalg.pinv(vectors.T)


def null_beam(vectors, index):
    """The unit beam towards row ``index`` that the other rows do not receive."""
    others = np.delete(vectors, index, axis=0).conj().T
    own = vectors[index].conj()
    beam = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
    return beam / np.linalg.norm(beam)


def peers(labels, user):
    """The users with this user's label, and its place among them."""
    members = np.flatnonzero(labels == labels[user])
    return members, list(members).index(user)


def zf(h, slots):
    beams = []
    for user in range(len(h)):
        members, place = peers(slots, user)
        beams.append(null_beam(h[members], place))
    return np.array(beams).T


def algorithm_1(angles, num_rows, num_columns, threshold=2.0):
    """Angles in degrees to groups and the threshold used."""
    while True:
        groups, count = np.full(len(angles), -1), 0
        left = sorted(range(len(angles)), key=lambda user: angles[user])
        while left:
            seed = left[np.argmin(np.diff(angles[left]))] if len(left) > 1 else left[0]
            near = sorted(left, key=lambda user: abs(angles[user] - angles[seed]))[:num_columns]
            groups[[user for user in near if abs(angles[user] - angles[seed]) < threshold]] = count
            left, count = [user for user in left if groups[user] < 0], count + 1
        if count < num_rows / count:
            return groups, threshold
        threshold *= 2


def partition(sizes, num_rows):
    rows = np.full(len(sizes), len(sizes))
    while rows.sum() < num_rows:
        rows[np.argmin(rows / sizes)] += 1
    return rows


def bands(drop, groups):
    """The rows of each group."""
    upwards = sorted(set(groups), key=lambda group: drop.angles[groups == group].mean())
    heights = partition(np.bincount(groups)[upwards], drop.num_rows)
    rows, first = {}, 0
    for group, height in zip(upwards, heights, strict=True):
        rows[group] = np.arange(first, first + height)
        first += height
    return rows


def mzf(drop, groups, orthogonal=False, align_rows=False):
    beams = np.zeros_like(drop.channels)
    for user, group in enumerate(groups):
        rows = np.arange(drop.num_rows) if orthogonal else bands(drop, groups)[group]
        members, place = peers(groups, user)
        seen = drop.channels[members][:, rows]
        if align_rows:
            seen = seen / seen[:, :, [drop.num_columns // 2]]
        sharing = [group] if orthogonal else sorted(set(groups))
        angles = [drop.elevations[groups == other][:, rows].mean() for other in sharing]
        steering = np.exp(1j * drop.wavenumber * np.outer(np.sin(angles), drop.heights[rows]))
        vertical = null_beam(steering, sharing.index(group))
        beams[user, rows] = np.outer(vertical, null_beam(seen.mean(axis=1), place))
    return beams.reshape(drop.num_users, -1).T


def tzf(drop, slots, reference="centre", form="horizontal"):
    n, m = (drop.num_rows // 2, drop.num_columns // 2) if reference == "centre" else (0, 0)
    columns, rows, beams = drop.channels[:, :, m], drop.channels[:, n], []
    for user in range(drop.num_users):
        others = np.delete(*peers(slots, user))
        vertical = projector(columns[others]) if form == "general" else np.eye(drop.num_rows)
        model = np.kron(columns[user], rows[user])
        beam = model - np.kron(vertical @ columns[user], projector(rows[others]) @ rows[user])
        beams.append(beam.conj() / np.linalg.norm(beam))
    return np.array(beams).T


def szf_model(channels, rows, tiles=1):
    """The channel [U, M] that SZF believes in."""
    model, n = np.zeros_like(channels), np.arange(channels.shape[1])
    for tile in np.array_split(np.arange(channels.shape[2]), tiles):
        v = channels[:, :, tile[len(tile) // 2]]
        for row in rows:
            weight = np.prod([(n - other) / (row - other) for other in rows if other != row], 0)
            relative = channels[:, row, tile] / v[:, [row]]
            model[:, :, tile] += (v * weight)[:, :, None] * relative[:, None, :]
    return model.reshape(len(channels), -1)


def score(h, g, groups, slots, tx_power=1.0, noise_power=0.01, powers=None):
    if powers is None:
        powers = tx_power / np.bincount(slots)[slots]
    received = np.abs(h @ g) ** 2 * powers * (slots[:, None] == slots)
    signal = np.diag(received)
    others = received - np.diag(signal)
    intra = (others * (groups[:, None] == groups)).sum(axis=1)
    inter = (others * (groups[:, None] != groups)).sum(axis=1)
    sinr = signal / (intra + inter + noise_power)
    return {
        "sinr": sinr,
        "signal": signal,
        "intra_interference": intra,
        "inter_interference": inter,
        "sum_rate": np.log2(1 + sinr).sum() / len(set(slots)),
    }
