# The beam for the first place. The second lies in the same direction: only range tells them apart.
schemes:
  mrt: {precoder: mrt}
  zf: {precoder: zf}
  tzf: {precoder: tzf}
  szf_4: {precoder: szf, rank: 4}
places: [[6, 20], [15, 20], [4, 12], [9, 26], [30, 15]]  # range in metres, azimuth in degrees
elevation: 15
target: 1
azimuths: {linspace: [0, 40, 161]}
ranges: {geomspace: [2, 60, 121]}
