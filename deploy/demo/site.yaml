# For the demo's containers only: anyone who reaches a port may change the meters' settings.
name: demo
state_dir: /var/lib/flowgw
reading_log: {max_size: 32MB}

buses:
  gas_line:
    port: socket://127.0.0.1:4001
    devices:
      boiler_gas: {model: aichi-ux, address: 1, options: {size: UX40, pressure_sensor: true}}
  shop_floor:
    port: socket://127.0.0.1:4002
    baud: 57600
    devices:
      compressed_air: {model: aichi-trx, address: 1}
      acid_dosing: {model: tokyo-keiso-sfc3000, address: 2, units: {flow_rate: mL/min, total: L}}
      rinse_water: {model: tokyo-keiso-ucf006, address: 3, units: {flow_rate: mL/min}}

mqtt: {url: "mqtt://broker:1883", access: configure}
opcua: {listen: "0.0.0.0:4840", allow_unencrypted: true, anonymous: configure}
http: {listen: "0.0.0.0:8080", anonymous: configure}
