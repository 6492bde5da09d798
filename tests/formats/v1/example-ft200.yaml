# An invented meter, to show what the built-in models do not: floats with their low word first, text and an offset.
format: 1
id: example-ft200
vendor: Example
product: FT200
description: An invented water meter.

line:
  bauds: [9600, 19200]
  factory: {baud: 19200, parity: even, stop_bits: 1}

timing: {reply: 100ms, typical_reply: 15ms, quiet: 10ms}

registers:
  input: {max_read: 32, spans: [[0, 15]]}

measurements:
  flow_rate: {input: 0, type: float32, word_order: low_first, unit: m3/h, range: [-50, 50], description: Flow rate}
  temperature: {input: 2, scale: 0.01, offset: -273.15, unit: degC, description: Water temperature}
  total_forward: {input: 4, type: uint64, word_order: low_first, scale: 0.001, unit: m3, counter: forward,
    description: Forward volume}

status:
  empty_pipe: {input: 10, bits: 0, type: bool, alarm: fault, description: There is no water in the pipe}

settings:
  k_factor: {holding: 100, type: float32, word_order: low_first, range: [0.5, 1.5], description: Calibration factor}
  response: {holding: 102, choices: [fast, slow], description: Damping of the flow rate}
  tag: {holding: 103, type: text, length: 4, description: The meter's name in the plant}
  serial_number: {holding: 107, type: text, length: 4, read_only: true, identity: serial_number,
    description: Serial number}

conditions:
  empty_pipe: {when: empty_pipe, health: off_spec, bad: [flow_rate], uncertain: [total_forward]}

totals: {accumulate: total_forward, flow: flow_rate, max_flow: 50}

commands:
  reset_totals: {description: Set the volume to zero, steps: [{coil: 0, value: 0xFF00}], resets: [total_forward]}

fingerprint:
  - {holding: 107, holds: value == 0x4654}  # the serial number starts with FT

simulation:
  start: {k_factor: 1, tag: FT-1, serial_number: FT000001}
  live: {flow_rate: 12 + 3 * wave, temperature: 14 + wave}

examples:
  - name: an ordinary reading
    input: {0: [0x70A4, 0x4145, 29315], 4: [0xE240, 0x0001, 0, 0]}
    holding: {103: [0x4649, 0x2D37]}
    values: {flow_rate: 12.34, temperature: 20, total_forward: 123.456, tag: FI-7, health: normal}
  - name: a NaN spoils only its own point
    input: {0: [0x0000, 0x7FC0, 29315]}
    values: {flow_rate: null, temperature: 20}
    quality: {flow_rate: bad_not_a_number}
