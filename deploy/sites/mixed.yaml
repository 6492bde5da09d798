# Three models on one line, for a PLC on OPC UA. A UX cannot join them: it has no parity and stops at 9600 baud.
name: wet-bench
state_dir: /var/lib/flowgw

buses:
  bench:
    port: /dev/flowgw/line1
    baud: 57600  # the liquid meters' factory setting; change the TRX to it before it joins the line
    parity: even
    devices:
      purge_nitrogen: {model: aichi-trx, address: 1, poll_interval: 2s, access: read}
      acid_dosing:
        model: tokyo-keiso-sfc3000
        address: 2
        poll_interval: 500ms
        units: {flow_rate: mL/min, total: L}
        write_budget: {burst: 10}  # stops a PLC that writes in a loop before it wears the EEPROM
      rinse_water: {model: tokyo-keiso-ucf006, address: 3, units: {flow_rate: mL/min}}

opcua:
  listen: 0.0.0.0:4840
  host_names: [wet-bench.plant.example]  # goes into the server's certificate
  anonymous: read  # still encrypted, and only for clients that you have accepted with `flowgw trust`

http: {}  # the console, on 127.0.0.1:8080

# To let the PLC change settings, give it a login. `flowgw hash-password` prints the hash.
# users:
#   plc: {password_hash: "${PLC_HASH}", access: configure}
