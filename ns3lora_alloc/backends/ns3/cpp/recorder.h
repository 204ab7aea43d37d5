// Follows every packet through the module's trace sources. It only watches.
#pragma once

#include "level_tap.h"

namespace ns3lora
{

// As in radio/receiver.py.
enum Outcome
{
    UNDECIDED = -1, // still on the air
    RECEIVED,
    INTERFERED,
    UNDER_SENSITIVITY,
    NO_DEMODULATOR,
    GATEWAY_TRANSMITTING
};

// One device's latest packet, and the latest transmission of it.
struct Activity : EndDeviceLoraPhyListener
{
    double next_generated_s = UNKNOWN; // told by our traffic source
    double generated_s = UNKNOWN;
    int packet_bytes = 0;
    int repeats = 0;
    bool delivered = false;
    Ptr<const Packet> kept_for_repeats;

    uint64_t uplink_id = 0;
    double start_s = UNKNOWN;
    Time airtime;
    int sf = 0;
    double tx_power_dbm = 0;
    double radiating_dbm = 0;
    Time listened;
    Time listening_since = Time::Max();
    Ptr<const Packet> on_air;
    std::size_t undecided_gateways = 0;
    std::size_t strongest_gateway = 0;
    Outcome strongest_outcome = UNDER_SENSITIVITY;
    std::vector<double> rx_dbm; // this and the next only in a traced run
    std::vector<double> arrival_s;

    void NotifyTxStart(double dbm) override
    {
        radiating_dbm = dbm;
        NotifySleep();
    }

    void NotifyRxStart() override
    {
    }

    void NotifyStandby() override
    {
        listening_since = Min(listening_since, Now());
    }

    void NotifySleep() override
    {
        if (listening_since != Time::Max())
            listened += Now() - listening_since;
        listening_since = Time::Max();
    }
};

class Recorder
{
  public:
    using Levelled = std::function<void(std::size_t device, std::size_t gateway, double loss_db)>;

    Log packets{"device generated_s sf outcome packet_bytes", 5};
    Log transmissions{"device start_s airtime_s tx_power_dbm listen_s", 5};
    Log downlinks{"time_s link_adr", 2};
    Log receptions{"uplink_id device gateway start_s airtime_s sf frequency_hz tx_power_dbm rx_dbm outcome",
                   10};
    std::vector<Activity> activity;
    std::function<void(std::size_t device)> on_uplink;
    Levelled on_level;

    Recorder(Fleet& fleet, bool trace)
        : activity(fleet.devices.size()),
          m_fleet(fleet),
          m_levels(fleet),
          m_trace(trace)
    {
        for (std::size_t i = 0; i < fleet.devices.size(); ++i)
        {
            fleet.devices[i].phy->RegisterListener(&activity[i]);
            connect(*fleet.devices[i].phy, "StartSending", [this, i](auto packet) { sending(i, packet); });
        }
        for (std::size_t i = 0; i < fleet.gateways.size(); ++i)
            watch_gateway(i);
    }

    void log_latest(std::size_t device, bool with_packet = true)
    {
        const auto& a = activity[device];
        if (std::isnan(a.start_s))
            return;
        transmissions.add(device, a.start_s, a.airtime.GetSeconds(), a.tx_power_dbm, a.listened.GetSeconds());
        const Outcome loss = a.undecided_gateways ? UNDECIDED : a.strongest_outcome;
        if (with_packet)
            packets.add(device, a.generated_s, a.sf, a.delivered ? RECEIVED : loss, a.packet_bytes);
    }

    void leave_channels()
    {
        m_levels.remove_taps();
    }

  private:
    Fleet& m_fleet;
    Levels m_levels;
    bool m_trace;
    uint64_t m_uplinks = 0;
    std::unordered_map<const Packet*, std::size_t> m_sender;

    static void connect(LoraPhy& phy, const char* source, std::function<void(Ptr<const Packet>)> sink)
    {
        Callback<void, Ptr<const Packet>, uint32_t> callback(
            [sink](Ptr<const Packet> packet, uint32_t) { sink(packet); });
        if (!phy.TraceConnectWithoutContext(source, callback))
            throw std::runtime_error(std::string("the lorawan module has no trace source ") + source);
    }

    void watch_gateway(std::size_t gateway)
    {
        auto& phy = *m_fleet.gateways[gateway].phy;
        const std::pair<const char*, Outcome> sources[] = {
            {"ReceivedPacket", RECEIVED},
            {"LostPacketBecauseInterference", INTERFERED},
            {"LostPacketBecauseUnderSensitivity", UNDER_SENSITIVITY},
            {"LostPacketBecauseNoMoreReceivers", NO_DEMODULATOR},
            {"NoReceptionBecauseTransmitting", GATEWAY_TRANSMITTING}};
        for (const auto& source : sources)
            connect(phy, source.first, [=, this](auto packet) { decided(gateway, packet, source.second); });
        connect(phy, "StartSending", [this](auto packet) {
            auto header = frame_header(packet, false);
            downlinks.add(Now().GetSeconds(), bool(find_command<LinkAdrReq>(header)));
        });
        if (!m_trace)
            return;
        Callback<void, Ptr<const Packet>> arriving([=, this](Ptr<const Packet> packet) {
            if (auto sender = m_sender.find(PeekPointer(packet)); sender != m_sender.end())
                activity[sender->second].arrival_s[gateway] = Now().GetSeconds();
        });
        phy.TraceConnectWithoutContext("PhyRxBegin", arriving);
    }

    void sending(std::size_t device, Ptr<const Packet> packet)
    {
        auto& mac = *m_fleet.devices[device].mac;
        auto& a = activity[device];
        // The frame counter cannot tell a repeat: 0.3.5 gives it the next frame's.
        bool repeat = mac.m_retxParams.packet &&
                      PeekPointer(mac.m_retxParams.packet) == PeekPointer(a.kept_for_repeats);
        log_latest(device, !repeat);
        a.start_s = Now().GetSeconds();
        a.repeats = repeat ? a.repeats + 1 : 0;
        if (!repeat)
        {
            a.generated_s = std::isnan(a.next_generated_s) ? a.start_s : a.next_generated_s;
            a.packet_bytes = packet->GetSize() - HEADER_BYTES - command_bytes(*packet);
            a.delivered = false;
            a.kept_for_repeats = mac.m_retxParams.packet;
        }
        a.uplink_id = m_uplinks++;
        a.sf = mac.GetSfFromDataRate(mac.GetDataRate());
        a.airtime = airtime(mac, packet);
        a.tx_power_dbm = a.radiating_dbm;
        a.listened = Time();
        await_outcomes(device, packet);
        on_uplink(device);
    }

    static int command_bytes(const Packet& packet)
    {
        uint8_t start[6]; // MHDR, DevAddr, FCtrl
        packet.CopyData(start, sizeof start);
        return start[5] & 0x0f;
    }

    static Time airtime(DeviceMac& mac, Ptr<const Packet> packet)
    {
        LoraTxParameters parameters;
        parameters.sf = mac.GetSfFromDataRate(mac.GetDataRate());
        parameters.bandwidthHz = mac.GetBandwidthFromDataRate(mac.GetDataRate());
        parameters.headerDisabled = mac.m_headerDisabled;
        parameters.codingRate = mac.m_codingRate;
        parameters.nPreamble = mac.GetNPreambleSymbols();
        parameters.lowDataRateOptimizationEnabled = (1 << parameters.sf) > 0.016 * parameters.bandwidthHz;
        return LoraPhy::GetOnAirTime(ConstCast<Packet>(packet), parameters);
    }

    void await_outcomes(std::size_t device, Ptr<const Packet> packet)
    {
        auto& a = activity[device];
        const auto* radio = PeekPointer(m_fleet.devices[device].phy->GetMobility());
        const std::size_t gateways = m_fleet.gateways.size();
        const Time now = Now();
        if (m_trace)
        {
            a.rx_dbm.resize(gateways);
            a.arrival_s.resize(gateways);
        }
        m_sender.erase(PeekPointer(a.on_air));
        a.undecided_gateways = 0;
        a.strongest_outcome = UNDER_SENSITIVITY;
        double strongest_dbm = -INF;
        for (std::size_t gateway = 0; gateway < gateways; ++gateway)
        {
            double dbm = m_levels.at(gateway, radio, now);
            if (std::isnan(dbm))
                continue;
            if (a.undecided_gateways++ == 0 || dbm > strongest_dbm)
                std::tie(a.strongest_gateway, strongest_dbm) = std::pair(gateway, dbm);
            if (m_trace)
                a.rx_dbm[gateway] = dbm;
            if (on_level)
                on_level(device, gateway, a.tx_power_dbm - dbm);
        }
        a.on_air = packet;
        m_sender[PeekPointer(packet)] = device;
    }

    void decided(std::size_t gateway, Ptr<const Packet> packet, Outcome outcome)
    {
        auto sender = m_sender.find(PeekPointer(packet));
        if (sender == m_sender.end())
            return; // another gateway's downlink
        const std::size_t device = sender->second;
        auto& a = activity[device];
        a.delivered |= outcome == RECEIVED;
        if (gateway == a.strongest_gateway)
            a.strongest_outcome = outcome;
        if (m_trace)
        {
            double frequency = NS3LORA_EITHER(*m_fleet.devices[device].phy, m_frequencyHz, m_frequency);
            receptions.add(a.uplink_id, device, gateway, a.arrival_s[gateway], a.airtime.GetSeconds(), a.sf);
            receptions.add(to_hz(frequency), a.tx_power_dbm, a.rx_dbm[gateway], outcome);
        }
        if (--a.undecided_gateways == 0)
        {
            m_sender.erase(sender);
            a.on_air = nullptr;
        }
    }
};

} // namespace ns3lora
