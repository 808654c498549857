"""From subsystems and a graph to the links worth having, and one controller for each node.

Four rooms each have air, a heavy wall, a heater and a noisy thermometer. Heat flows through the
doors between them. Times are in hours.
"""

import lmisi

DOORS = [("hall", "kitchen"), ("hall", "office"), ("office", "store")]
# The rates at which the air loses heat to the outside, and at which it flows through a door.
LOSSES = {"hall": 0.2, "kitchen": 0.4, "office": 0.4, "store": 0.3}
FLOW = 3.0

rooms, couplings = {}, {}
for name, loss in LOSSES.items():
    doors = sum(name in door for door in DOORS)
    A = [[-loss - 1 - FLOW * doors, 1], [0.1, -0.1]]  # the air, and the wall
    rooms[name] = A, [1, 0], [1, 0]
for first, second in DOORS:
    couplings[first, second] = couplings[second, first] = [[FLOW, 0], [0, 0]]

# The store has a poor thermometer, and nobody minds its temperature much.
comfort = {name: [1 if name == "store" else 100, 0] for name in rooms}
noise = {name: 1 if name == "store" else 0.01 for name in rooms}
plant = lmisi.Plant.from_network(rooms, couplings, Q=comfort, R=1, W=[1, 0.01], V=noise)

# A wire can run through a door. Each room's own link is free but counts, so four mean no wires.
free = {(name, name): 0 for name in rooms}
front = lmisi.tradeoff(plant, plant.pattern(hops=1), prices=free, links=[4, 6], order=1)
print(front)

design = front[1]
print("\nThe two best wires:", ", ".join(f"{source} to {to}" for to, source in front.added[1]))
for name, controller in design.local_controllers(by="node").items():
    print(f"{name}: {controller.nstates} state, reads {', '.join(controller.input_labels)}")
