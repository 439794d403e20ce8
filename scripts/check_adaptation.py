"""Hold `LinkAdaptation` against the real code: a sweep of the SINR through `Link`.

Each MCS is sent at the lowest SINR at which it is chosen, and then lower until it misses its
target. That gives the worst error rate, and the MCS steps that the margin gives away.
"""

import numpy as np

import xlsim
from xlsim.link.adaptation import transports

TARGET, ELEMENTS, BLOCKS, STEP_DB = 0.1, 1440, 200, 0.1

adapt = xlsim.link.LinkAdaptation(TARGET, num_resource_elements=ELEMENTS)
sweep_db = np.arange(-4, 21, 0.01)
out = adapt(10 ** (sweep_db[None] / 10))
chosen, reported = out["mcs"][0], out["bler"][0]
downlink = xlsim.Downlink(None, xlsim.MRT(), noise_power=1.0)


def measure(link: xlsim.link.Link, sinr_db: float) -> float:
    h = np.full((BLOCKS // 4, 1, 1), 10 ** (sinr_db / 20))
    return float(np.mean([xlsim.to_numpy(link.run(h=h)["bler"]) for _ in range(4)]))


print("MCS  from (dB)  reported  measured  meets the target from (dB)")
possible = np.full(len(sweep_db), chosen.min())
for code in transports(1, ELEMENTS):
    link = xlsim.link.Link(downlink, None, code.order, ELEMENTS, code.k / code.n)
    if code.mcs == chosen.min():  # it is sent below its target too
        for index in np.searchsorted(-reported[chosen == code.mcs], [-0.9, -0.5, -0.2]):
            found = measure(link, sweep_db[index])
            print(f"{code.mcs:3} {sweep_db[index]:10.2f} {reported[index]:9.3f} {found:9.3f}")
    if (usable := (chosen == code.mcs) & (reported <= TARGET)).any():
        least_db = first_db = sweep_db[usable][0]
        worst = measure(link, first_db)
        while measure(link, least_db - STEP_DB) <= TARGET:
            least_db -= STEP_DB
        least_db -= STEP_DB / 2
        possible[sweep_db >= least_db] = code.mcs
        row = f"{first_db:10.2f} {reported[usable][0]:9.3f} {worst:9.3f} {least_db:10.2f}"
        print(f"{code.mcs:3} {row}", flush=True)
print(f"MCS steps given away, on average: {np.mean(possible - chosen):.2f}")
