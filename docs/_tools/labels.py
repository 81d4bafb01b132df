"""The words and units of the gallery's axes. A problem that has no units gets none."""

from typing import NamedTuple


class Labels(NamedTuple):
    title: str
    words: str = ""  # "name: words; ...", with t for the horizontal axis
    plane: tuple[str, str] | None = None  # the two states that give its path in space

    def of(self, name: str) -> str:
        pairs = (each.split(": ") for each in self.words.split("; ") if each)
        return ({"t": "time"} | dict(pairs)).get(name, name)


_XY = "x", "y"
_RATES = "vx: horizontal speed; vy: vertical speed"
_ROCKET = "h: height; v: speed"
_SHUTTLE = (
    "t: time, s; h: height, ft; lon: longitude, rad; lat: latitude, rad; v: speed, ft/s; "
    "gamma: path angle, rad; psi: heading, rad; alpha: angle of attack, rad; bank: bank, rad; "
    "heating: heating, BTU/ft²/s"
)
_SAIL = (
    "t: time, days; r: radius, AU; u: radial speed / Earth's; v: orbital speed / Earth's; "
    "angle: sail angle, rad"
)
_FLIGHT = (
    "t: time, s; h: height, ft; v: speed, ft/s; gamma: path angle, rad; mass: mass, slug; "
    "alpha: angle of attack, rad; range: range, nautical miles"
)
_OSCILLATOR = "y: position; v: speed; u: control; constraints[0]: the limited quantity"

LABELS = {
    "brachistochrone": Labels(
        "The fastest slide",
        "t: time, s; x: distance, m; y: height, m; v: speed, m/s; theta: angle from vertical, rad",
        _XY,
    ),
    "bryson_denham": Labels("Turning before a wall", "x: position; v: speed; a: acceleration"),
    "orbit_raising": Labels(
        "Raising an orbit",
        "r: radius; vr: radial speed; vt: orbital speed; radial: radial share of thrust; "
        "along: orbital share of thrust; constraints[0]: sum of their squares",
    ),
    "goddard": Labels(
        "Goddard's rocket",
        "t: time, s; h: height, ft; v: speed, ft/s; mass: mass, slug; thrust: thrust, lb",
    ),
    "shuttle": Labels("The reentry of a shuttle", _SHUTTLE, ("lon", "lat")),
    "shuttle_heating": Labels("A reentry with limited heating", _SHUTTLE, ("lon", "lat")),
    "hypersensitive": Labels("Thin layers on a long horizon", "x: state; u: control"),
    "van_der_pol": Labels("Damping an oscillator", "a: speed; b: position; u: control"),
    "robot_arm": Labels(
        "The quickest move of an arm",
        "rho: reach; phi: tilt, rad; theta: turn, rad; d_rho: rate of reach; d_phi: rate of tilt; "
        "d_theta: rate of turn; rho_force: force; theta_torque: turning torque; "
        "phi_torque: tilting torque",
    ),
    "moon_landing": Labels("A soft landing", _ROCKET),
    "cart_pole": Labels(
        "Swinging up a pole",
        "t: time, s; x: cart, m; angle: pole, rad; v: cart, m/s; rate: pole, rad/s; "
        "force: force, N",
    ),
    "linear_tangent": Labels(
        "The quickest ascent", f"x: distance; y: height; {_RATES}; angle: steering, rad", _XY
    ),
    "quadrotor": Labels(
        "A quadrotor round a pillar",
        "t: time, s; x: x, m; y: y, m; z: height, m; vx: vx, m/s; vy: vy, m/s; vz: vz, m/s; "
        "roll: roll, rad; pitch: pitch, rad; yaw: yaw, rad; p: roll rate, rad/s; "
        "q: pitch rate, rad/s; r: yaw rate, rad/s; thrust: thrust, m/s²; mx: roll torque, N m; "
        "my: pitch torque, N m; mz: yaw torque, N m; clearance: distance² to pillar, m²",
        _XY,
    ),
    "overshoot": Labels("Stopping after an overshoot", "q: position; v: speed; a: acceleration"),
    "consumption": Labels("Spending a fortune", "t: year; spend: spending a year"),
    "singular_arc": Labels("Bang, singular and bang", "x: state; u: control"),
    "sail_flyby": Labels("By sail to the orbit of Mars", _SAIL),
    "sail_rendezvous": Labels("By sail to Mars, at its speed", _SAIL),
    "climb": Labels("The quickest climb", _FLIGHT, ("v", "h")),
    "climb_to_speed": Labels("The quickest climb, ending at Mach 1", _FLIGHT, ("v", "h")),
    "climb_to_level": Labels("The quickest climb, ending level", _FLIGHT, ("v", "h")),
    "rocket": Labels(
        "A rocket's hop", f"x: distance; y: height; {_RATES}; angle: steering, rad", _XY
    ),
    "noise_valley": Labels("Across a valley of noise", "t: distance, miles; y: offset, miles"),
    "zoom": Labels("A zoom to the greatest height", _FLIGHT, ("v", "h")),
    "glider": Labels("The longest glide from orbit", _FLIGHT, ("range", "h")),
    "hang_glider": Labels(
        "A hang glider through a thermal",
        "t: time, s; x: distance, m; y: height, m; vx: forward speed, m/s; vy: climb, m/s; "
        "cl: lift coefficient",
        _XY,
    ),
    "chain": Labels("A hanging chain", "t: distance; y: height"),
    "catalyst": Labels(
        "Mixing two catalysts", "t: place along the tube; a: share of A; b: share of B"
    ),
    "sounding_rocket": Labels("A sounding rocket", _ROCKET),
    "rayleigh": Labels("Stopping an oscillator", _OSCILLATOR),
    "rayleigh_mixed": Labels("An oscillator with a mixed limit", _OSCILLATOR),
    "alp_rider": Labels("Clearing four peaks", "constraints[0]: clearance"),
    "flying_robot": Labels(
        "Docking a flying robot",
        "angle: angle, rad; rate: rate of turn; u1: thruster 1; u2: thruster 2; u3: thruster 3; "
        "u4: thruster 4",
        _XY,
    ),
    "batch_reactor": Labels("A batch reactor", "a: reactant; b: product; kelvin: temperature, K"),
    "stirred_tank": Labels(
        "Cooling a tank", "heat: excess temperature; c: excess concentration; u: coolant"
    ),
    "moving_limit": Labels("A limit that moves", _OSCILLATOR),
    "singular_integrator": Labels("A singular arc", "y: position; v: speed; a: acceleration"),
    "fed_batch": Labels("Feeding a bioreactor", "secreted: secreted protein"),
    "zermelo": Labels("A ship across a current", "heading: heading, rad", _XY),
}
