"""How long does a server need to move a cell from SF12 to its explora-at plan, in an ns-3 script of your own?

It needs an ns-3 whose headers cppyy can read: see docs/ns3.md.
"""

import ns3lora_alloc as lora

DEVICES, RADIUS_M, HOURS = 100, 3000, 4

ns = lora.load_ns3()
lorawan = ns.lorawan

loss = ns.CreateObject[ns.LogDistancePropagationLossModel]()
loss.SetPathLossExponent(3.76)
loss.SetReference(1, 7.7)
channel = ns.CreateObject[lorawan.LoraChannel]()
channel.SetAttribute("PropagationLossModel", ns.PointerValue(loss))
channel.SetAttribute("PropagationDelayModel", ns.StringValue("ns3::ConstantSpeedPropagationDelayModel"))

devices, gateways, servers = ns.NodeContainer(DEVICES), ns.NodeContainer(1), ns.NodeContainer(1)
mobility = ns.MobilityHelper()
mobility.Install(gateways)
mobility.SetPositionAllocator("ns3::UniformDiscPositionAllocator", "rho", ns.DoubleValue(RADIUS_M))
mobility.Install(devices)

radios, phy, mac = lorawan.LoraHelper(), lorawan.LoraPhyHelper(), lorawan.LorawanMacHelper()
phy.SetChannel(channel)
mac.SetAddressGenerator(ns.CreateObject[lorawan.LoraDeviceAddressGenerator]())
phy.SetDeviceType(phy.ED)
mac.SetDeviceType(mac.ED_A)
radios.Install(phy, mac, devices)
phy.SetDeviceType(phy.GW)
mac.SetDeviceType(mac.GW)
radios.Install(phy, mac, gateways)

senders = lorawan.PeriodicSenderHelper()
senders.SetPeriod(ns.Seconds(600))
senders.Install(devices)

backhaul = ns.PointToPointHelper()
backhaul.SetDeviceAttribute("DataRate", ns.StringValue("5Mbps"))
server_end = backhaul.Install(servers.Get(0), gateways.Get(0)).Get(0)
links = lorawan.P2PGwRegistration_t()
links.emplace_back(ns.DynamicCast[ns.PointToPointNetDevice](server_end), gateways.Get(0))
server = lorawan.NetworkServerHelper()
server.SetGatewaysP2P(links)
server.SetEndDevices(devices)
server.Install(servers.Get(0))
lorawan.ForwarderHelper().Install(gateways)

plugin = lora.attach("explora-at", apply="air")
ns.Simulator.Stop(ns.Seconds(3600 * HOURS))
ns.Simulator.Run()
ns.Simulator.Destroy()

result = plugin.result()
for row in result.timeline.iloc[5::6].itertuples():
    print(f"after {row.time_s / 3600:.1f} h: {row.at_target:4.0%} of devices at their target")
print(f"LinkADRReq sent: {result.summary['link_adr_requests']}")
print(f"delivery: {result.summary['pdr']:.3f}; the model's for the plan: {result.summary['model_pdr']:.3f}")
