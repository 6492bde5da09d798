// What a SCADA system does with the gateway, through node-opcua. Prints a report as one line of JSON.
// Usage: node opcua-client.js URL FOLDER APPLICATION_URI USER PASSWORD, with client.pem and client.key in FOLDER.
"use strict";

const { once } = require("node:events");
const path = require("node:path");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const ua = require("node-opcua-client");

const [url, folder, applicationUri, userName, password] = process.argv.slice(2);
const POLICIES = ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"];
const FLOW = "ns=2;s=air1.flow_rate";
const CUTOFF = "ns=2;s=air1.low_flow_cutoff";

const certificates = new OPCUACertificateManager({
  rootFolder: path.join(folder, "pki"),
  automaticallyAcceptUnknownCertificate: true,
});

async function withSession(policy, work) {
  const client = ua.OPCUAClient.create({
    applicationUri,
    certificateFile: path.join(folder, "client.pem"),
    privateKeyFile: path.join(folder, "client.key"),
    clientCertificateManager: certificates,
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy[policy],
    defaultSecureTokenLifetime: 60000,
    tokenRenewalInterval: 1000,
    connectionStrategy: { maxRetry: 0 },
  });
  await client.connect(url);
  const session = await client.createSession({ type: ua.UserTokenType.UserName, userName, password });
  const result = await work(session, client);
  await session.close();
  await client.disconnect();
  return result;
}

const read = async (session, nodeId) => (await session.read({ nodeId, attributeId: ua.AttributeIds.Value })).value.value;

async function follow(session, start, names) {
  const { targets } = await session.translateBrowsePath(ua.makeBrowsePath(start, names));
  return targets[0].targetId;
}

async function until(condition) {
  while (!condition()) await new Promise((resolve) => setTimeout(resolve, 10));
  return condition();
}

async function browse(session) {
  const nodeId = await follow(session, "ObjectsFolder", "/3:DeviceSet");
  const { references } = await session.browse({ nodeId, referenceTypeId: "HasComponent", resultMask: 63 });
  const units = await follow(session, nodeId, "/2:air1/2:Measurements/2:flow_rate.EngineeringUnits");
  return { devices: references.map((each) => each.browseName.name), unit: (await read(session, units)).displayName.text };
}

async function writeAndWatch(session, subscription) {
  const notified = [];
  const target = { nodeId: CUTOFF, attributeId: ua.AttributeIds.Value };
  const item = ua.ClientMonitoredItem.create(subscription, target, { queueSize: 10 }, ua.TimestampsToReturn.Both);
  item.on("changed", (dataValue) => notified.push(dataValue.value.value));
  await until(() => notified.length === 1);
  const writes = [];
  for (const value of [1.2, 99]) {
    writes.push((await session.write({ ...target, value: { value: { dataType: ua.DataType.Float, value } } })).name);
  }
  await until(() => notified.length === 2);
  return { writes, notified };
}

async function history(session) {
  const pages = [];
  let continuationPoint;
  do {
    const range = [new Date(Date.now() - 3600e3), new Date(Date.now() + 3600e3)];
    const result = await session.readHistoryValue({ nodeId: FLOW, continuationPoint }, ...range, { numValuesPerNode: 2 });
    pages.push(result.historyData.dataValues.map((each) => each.value.value));
    continuationPoint = result.continuationPoint;
  } while (continuationPoint?.length);
  return pages;
}

async function acknowledgeAlarm(session, subscription) {
  const fields = await ua.extractConditionFields(session, "AlarmConditionType");
  const filter = ua.constructEventFilter(fields, ua.ofType("AlarmConditionType"));
  const target = { nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier };
  const item = await subscription.monitor(target, { filter, queueSize: 100 }, ua.TimestampsToReturn.Both);
  const events = [];
  item.on("changed", (values) => events.push(Object.fromEntries(fields.map((name, i) => [name, values[i].value]))));
  await ua.callConditionRefresh(session, subscription.subscriptionId);
  const alarm = await until(() => events.find((event) => event["ActiveState.Id"]));
  const status = await session.acknowledgeCondition(alarm.ConditionId, alarm.EventId, "seen");
  const after = status.isGood() && (await until(() => events.find((event) => event.Comment?.text === "seen")));
  return { name: alarm.ConditionName, acknowledge: status.name, acknowledged: after["AckedState.Id"] };
}

async function work(session, client) {
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
  const report = { ...(await browse(session)), ...(await writeAndWatch(session, subscription)) };
  report.call = (await session.call({ objectId: "ns=2;s=air1", methodId: "ns=2;s=air1.reset_totals" })).statusCode.name;
  report.history = await history(session);
  report.alarm = await acknowledgeAlarm(session, subscription);
  await once(client, "security_token_renewed");
  report.afterRenewal = await read(session, FLOW);
  return report;
}

async function main() {
  const policies = {};
  for (const policy of POLICIES) policies[policy] = await withSession(policy, (session) => read(session, FLOW));
  return { policies, ...(await withSession(POLICIES[2], work)) };
}

main().then(
  (report) => process.stdout.write(`${JSON.stringify(report)}\n`, () => process.exit(0)),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
