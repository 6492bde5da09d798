// Sparkplug B payloads through Eclipse Tahu's codec. Reads a JSON list on standard input and prints one:
//   node sparkplug_codec.js decode    hexadecimal payloads in, objects out
//   node sparkplug_codec.js encode    objects in, hexadecimal payloads out
const fs = require("node:fs");
const codec = require("sparkplug-payload").get("spBv1.0");

const convert = {
  decode: (hex) => codec.decodePayload(Buffer.from(hex, "hex")),
  encode: (payload) => Buffer.from(codec.encodePayload(payload)).toString("hex"),
}[process.argv[2]];

const withoutLongs = (_key, value) => (value?.toNumber ? value.toNumber() : value);
console.log(JSON.stringify(JSON.parse(fs.readFileSync(0, "utf8")).map(convert), withoutLongs));
