// A Plan as nodes of the lorawan module: its devices, gateways, forwarders and network server.
#pragma once

#include "fleet.h"
#include "propagation.h"

#include "ns3/point-to-point-module.h"

namespace ns3lora
{

class Scenario
{
  public:
    // Random streams are fixed, as ns-3's automatic numbering goes on from one run to the next.
    enum Stream
    {
        FADING = 0,
        JITTER = 2,
        FIRST_DEVICE = 3
    };

    explicit Scenario(const Plan& plan)
        : m_plan(plan),
          m_listening_until(plan.devices)
    {
        RngSeedManager::SetSeed(1 + (plan.seed >> 32));
        RngSeedManager::SetRun(plan.seed & 0xffffffff);
    }

    ~Scenario()
    {
        // The module's objects hold each other, and its LoraNetDevice lets go of nothing when disposed.
        for (const auto& radio : m_radios)
        {
            radio->GetPhy()->GetChannel()->m_phyList.clear();
            radio->GetPhy()->SetDevice(nullptr);
            radio->GetMac()->SetDevice(nullptr);
            radio->SetReceiveCallback({});
            make_destructible(*radio->GetMac());
        }
        for (const auto& link : m_backhaul)
            link->SetReceiveCallback({});
        if (m_uplinks)
            m_uplinks->m_phyList.clear();
        RngSeedManager::SetSeed(m_former_seed);
        RngSeedManager::SetRun(m_former_run);
    }

    // `breathe` is called now and then, so that building a large fleet can be interrupted.
    void build(const std::function<void()>& breathe)
    {
        auto loss = CreateObject<PlannedLoss>(&m_plan, FADING);
        auto delay = CreateObject<NoDelay>();
        m_uplinks = CreateObject<LoraChannel>(loss, delay);
        m_downlinks = m_plan.stock_channel ? m_uplinks : CreateObject<LoraChannel>(loss, delay);
        NodeContainer devices(m_plan.devices);
        NodeContainer gateways(m_plan.gateways);
        install(devices, false, breathe);
        install(gateways, true, breathe);
        if (!m_plan.stock_channel)
            m_downlinks->m_phyList.clear();
        install_server(devices, gateways);
    }

    void on_uplink(std::size_t device, Time airtime)
    {
        if (m_plan.stock_channel || !m_plan.receive_windows)
            return;
        if (m_listening_until[device].IsZero())
            m_listeners.push_back(device);
        m_listening_until[device] = Now() + airtime + Seconds(AWAKE_S);
    }

  private:
    static constexpr double AWAKE_S = 5; // past the end of any downlink in RX2
    static constexpr double ANY_POWER_DBM = 100;

    const Plan& m_plan;
    const uint32_t m_former_seed = RngSeedManager::GetSeed();
    const uint64_t m_former_run = RngSeedManager::GetRun();
    Ptr<LoraChannel> m_uplinks;
    Ptr<LoraChannel> m_downlinks;
    std::vector<Ptr<LoraNetDevice>> m_radios;
    std::vector<Ptr<NetDevice>> m_backhaul;
    std::vector<std::size_t> m_listeners;
    std::vector<Time> m_listening_until;
    Time m_listeners_chosen;

    void install(const NodeContainer& nodes, bool gateways, const std::function<void()>& breathe)
    {
        LoraPhyHelper phy_helper;
        phy_helper.SetDeviceType(gateways ? LoraPhyHelper::GW : LoraPhyHelper::ED);
        phy_helper.SetChannel(gateways ? m_uplinks : m_downlinks); // where it listens
        LorawanMacHelper mac_helper;
        mac_helper.SetDeviceType(gateways ? LorawanMacHelper::GW : LorawanMacHelper::ED_A);
        mac_helper.SetAddressGenerator(CreateObject<LoraDeviceAddressGenerator>());
        LoraHelper helper;
        for (auto node = nodes.Begin(); node != nodes.End(); ++node)
        {
            auto radio = DynamicCast<LoraNetDevice>(helper.Install(phy_helper, mac_helper, *node).Get(0));
            auto place = CreateObject<Place>();
            place->radio = m_radios.size();
            m_radios.push_back(radio);
            radio->GetPhy()->SetMobility(place);
            radio->GetPhy()->SetChannel(gateways ? m_downlinks : m_uplinks); // where it sends
            set_sub_bands(*radio->GetMac(), gateways);
            if (gateways)
                configure(*DynamicCast<GatewayLoraPhy>(radio->GetPhy()));
            else
                configure(*DynamicCast<DeviceMac>(radio->GetMac()), place->radio);
            if (m_radios.size() % 1024 == 0)
                breathe();
        }
    }

    void set_sub_bands(LorawanMac& mac, bool gateway) const
    {
        sub_bands(mac).clear();
        for (const double* rule = m_plan.band_rules; rule < m_plan.band_rules + 5 * m_plan.bands; rule += 5)
        {
            // A gateway sends at its sub-band's limit. A device's power has been checked already.
            sub_bands(mac).push_back(make<SubBand>(from_hz(rule[0]),
                                                   from_hz(rule[1]),
                                                   nominal_duty_cycle(rule[gateway ? 3 : 2]),
                                                   gateway ? rule[4] : ANY_POWER_DBM));
        }
    }

    // The MAC helper has just reset the demodulators to eight.
    void configure(GatewayLoraPhy& phy) const
    {
        phy.ResetReceptionPaths();
        for (int i = 0; i < m_plan.demodulators; ++i)
            phy.AddReceptionPath();
        for (int i = 0; m_plan.threshold_db && i < DATA_RATES * DATA_RATES; ++i)
            phy.m_interference.m_collisionSnir[i / DATA_RATES][i % DATA_RATES] = m_plan.threshold_db[i];
    }

    void configure(DeviceMac& mac, std::size_t device) const
    {
        channels(mac).clear();
        for (std::size_t i = 0; i < m_plan.channels; ++i)
        {
            channels(mac).push_back(make<LogicalLoraChannel>(from_hz(m_plan.channels_hz[i]),
                                                             uint8_t{0},
                                                             uint8_t{DATA_RATES - 1}));
        }
        std::vector<double> powers_dbm(m_plan.power_steps_dbm.cells,
                                       m_plan.power_steps_dbm + m_plan.power_steps);
        for (double& dbm : powers_dbm)
            dbm = std::min(dbm, m_plan.full_power_dbm[device]);
        mac.SetTxDbmForTxPower(powers_dbm);
        for (int rate = 0; rate < DATA_RATES; ++rate)
            max_mac_payload(mac)[rate] = m_plan.max_packet_bytes[rate] + HEADER_BYTES - 1;
        mac.SetMType(m_plan.confirmed[device] ? LorawanMacHeader::CONFIRMED_DATA_UP
                                              : LorawanMacHeader::UNCONFIRMED_DATA_UP);
        mac.SetMaxNumberOfTransmissions(m_plan.max_transmissions);
        mac.m_codingRate = m_plan.coding_rate - 4;
        mac.m_uniformRV->SetStream(FIRST_DEVICE + device);
        adr_bit(mac) = m_plan.adr[device];
        if (!m_plan.receive_windows)
        {
            auto* phy = PeekPointer(DynamicCast<EndDeviceLoraPhy>(mac.GetPhy()));
            phy->SetTxFinishedCallback(
                LoraPhy::TxFinishedCallback([phy](Ptr<const Packet>) { phy->SwitchToSleep(); }));
        }
    }

    void install_server(const NodeContainer& devices, const NodeContainer& gateways)
    {
        auto server = CreateObject<Node>();
        PointToPointHelper link;
        link.SetDeviceAttribute("DataRate", StringValue("100Gbps"));
        link.SetChannelAttribute("Delay", TimeValue(MicroSeconds(1)));
        link.DisableFlowControl();
        P2PGwRegistration_t registration;
        for (auto gateway = gateways.Begin(); gateway != gateways.End(); ++gateway)
        {
            auto ends = link.Install(server, *gateway);
            registration.emplace_back(DynamicCast<PointToPointNetDevice>(ends.Get(0)), *gateway);
            m_backhaul.insert(m_backhaul.end(), ends.Begin(), ends.End());
            if (!m_plan.stock_channel)
            {
                Callback<void, Ptr<const Packet>> before_downlink(
                    [this](Ptr<const Packet>) { choose_listeners(); });
                ends.Get(1)->TraceConnectWithoutContext("MacRx", before_downlink);
            }
        }
        NetworkServerHelper helper;
        helper.EnableAdr(false);
        helper.SetGatewaysP2P(registration);
        helper.SetEndDevices(devices);
        helper.Install(server);
        ForwarderHelper().Install(gateways);
    }

    // A downlink is handed only to the devices that sent a moment ago. All others are asleep.
    void choose_listeners()
    {
        if (std::exchange(m_listeners_chosen, Now()) == Now())
            return; // a downlink under way refers to its receivers by their place in the list
        std::erase_if(m_listeners, [this](std::size_t device) {
            const bool asleep = m_listening_until[device] < Now();
            if (asleep)
                m_listening_until[device] = Time();
            return asleep;
        });
        m_downlinks->m_phyList.clear();
        for (std::size_t device : m_listeners)
            m_downlinks->Add(m_radios[device]->GetPhy());
    }
};

} // namespace ns3lora
