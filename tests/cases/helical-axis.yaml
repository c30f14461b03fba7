# A rotating ellipse about a helical axis. It is integrable, with the rotation 0.26 + 0.1*((x - 1.01)/1.4)^2 at y = t = 0.
flow:
  variables: [x, y]
  time: {t: 2*pi}
  parameters: {a: 1, r: 0.01, e: 0.4, eps: 0}
  definitions:
    u: x - a*cos(t) - r*cos(12*t)
    v: y - a*sin(t) - r*sin(12*t)
    U: (u - e*(u*cos(t) + v*sin(t)))/(1 - e^2)
    V: (v - e*(u*sin(t) - v*cos(t)))/(1 - e^2)
    w: 0.26 + 0.1*(U^2 + V^2)
    dU: -w*V
    dV: w*U
  equations:
    x': -a*sin(t) - 12*r*sin(12*t) + dU + e*(dU*cos(t) + dV*sin(t) - U*sin(t) + V*cos(t))
    y': a*cos(t) + 12*r*cos(12*t) + dV + e*(dU*sin(t) - dV*cos(t) + U*cos(t) + V*sin(t))
