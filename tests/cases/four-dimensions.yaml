# A one-turn map of an accelerator. It is symplectic, so its tori have two frequencies and are not barriers.
map:
  variables: [x, px, y, py]
  parameters: {nux: 0.31, nuy: 0.32, k2: 1, k3: 0.5}
  definitions: {mx: 2*pi*nux, my: 2*pi*nuy, kx: px + k2*(x^2-y^2) + k3*(x^3-3*x*y^2), ky: py - 2*k2*x*y + k3*(y^3-3*x^2*y)}
  equations:
    x': x*cos(mx) + kx*sin(mx)
    px': -x*sin(mx) + kx*cos(mx)
    y': y*cos(my) + ky*sin(my)
    py': -y*sin(my) + ky*cos(my)
