// Our NetworkControllerComponent. It calls the allocator, passes heard uplinks to the controller, and
// turns the controller's commands into LinkADRReq.
#pragma once

#include "recorder.h"

#include <optional>

namespace ns3lora
{

class AllocatorComponent : public NetworkControllerComponent
{
  public:
    struct Command
    {
        RadioSettings settings;
        bool rx2_only;
    };

    Log sent{"device", 1};

    // Only the first `commanded` devices are listened to; none when settings are applied directly.
    AllocatorComponent(Fleet* fleet, const Recorder* recorder, const Hooks* hooks, std::size_t commanded)
        : m_fleet(*fleet),
          m_recorder(*recorder),
          m_hooks(*hooks),
          m_heard("time_s device frame_counter sf packet_bytes adr adr_ack_req answer rx_dbm[]",
                  FIELDS + fleet->gateways.size()),
          m_exchanges(commanded),
          m_attended(commanded, true)
    {
    }

    // The module rescans a device's whole history for every uplink. Replies need only the latest entry.
    bool forgets_history = false;

    void install()
    {
        for (const auto& server : m_fleet.servers)
        {
            server->m_controller->m_components.remove_if(
                [](const auto& component) { return bool(DynamicCast<AdrComponent>(component)); });
            server->AddComponent(this);
            if (m_exchanges.empty())
                continue;
            for (const auto& [address, gateway] : server->GetNetworkStatus()->m_gatewayStatuses)
                watch_gateway(*gateway);
        }
    }

    void allocate()
    {
        m_hooks.allocate();
    }

    void hear()
    {
        m_hooks.hear();
    }

    // The uplinks of which every gateway's copy has arrived.
    Table take_heard(std::vector<double>& store, double now_s)
    {
        std::size_t count = m_heard.rows();
        while (count > 0 && m_heard.row(count - 1)[0] > now_s - GATHERING_S)
            --count;
        m_rows_taken += count;
        return m_heard.take(store, count);
    }

    void attend(const double* attended, double review_s)
    {
        m_attended.assign(attended, attended + m_attended.size());
        m_review_s = review_s;
    }

    void command(std::size_t device, double uplink_s, const Command& command)
    {
        if (m_exchanges[device].heard_s == uplink_s)
            m_exchanges[device].command = command;
    }

    // Called once for each gateway's copy.
    void OnReceivedPacket(Ptr<const Packet> packet, Ptr<EndDeviceStatus> status, Ptr<NetworkStatus>) override
    {
        if (forgets_history && status->m_receivedPacketList.size() > 1)
            status->m_receivedPacketList.pop_front();
        const std::size_t device = m_fleet.index_of(status->GetMac());
        if (device >= m_exchanges.size())
            return;
        auto& exchange = m_exchanges[device];
        LoraTag tag;
        packet->PeekPacketTag(tag);
        if (Now().GetSeconds() - exchange.heard_s > GATHERING_S)
            open_exchange(device, packet, tag.GetSpreadingFactor());
        if (exchange.row >= m_rows_taken)
            m_heard.row(exchange.row - m_rows_taken)[FIELDS + m_forwarding_gateway] = tag.GetReceivePower();
        exchange.owed_reply = status->m_reply.needsReply;
    }

    // Called only when a gateway is free, in RX1 or else in RX2.
    void BeforeSendingReply(Ptr<EndDeviceStatus> status, Ptr<NetworkStatus> network) override
    {
        const std::size_t device = m_fleet.index_of(status->GetMac());
        if (device >= m_exchanges.size())
            return;
        auto& exchange = m_exchanges[device];
        auto& reply = status->m_reply;
        if (exchange.postponed)
            reply = *std::exchange(exchange.postponed, std::nullopt);
        remove_other_link_adr(reply, exchange.owed_reply);
        if (exchange.row >= m_rows_taken && (m_attended[device] || exchange.heard_s >= m_review_s))
            hear();
        if (!exchange.command)
            return;
        if (exchange.command->rx2_only && Now().GetSeconds() - exchange.heard_s < BETWEEN_WINDOWS_S)
        {
            exchange.postponed = reply;
            status->InitializeReply();
            offer_rx2(*status, network);
            return;
        }
        add_link_adr(reply, *status->GetMac(), exchange.command->settings);
        m_addressee[status->m_endDeviceAddress.Get()] = device;
    }

    // The module never calls this. A command counts as sent once a gateway starts to transmit it.
    void OnFailedReply(Ptr<EndDeviceStatus>, Ptr<NetworkStatus>) override
    {
    }

  private:
    static constexpr std::size_t FIELDS = 8;
    static constexpr double GATHERING_S = 0.5;
    static constexpr double BETWEEN_WINDOWS_S = 1.5;

    // As in control/messages.py.
    enum Answer
    {
        NONE,
        ACCEPTED,
        REFUSED
    };

    // A device's latest uplink and the reply to it.
    struct Exchange
    {
        double heard_s = -INF;
        std::size_t row = 0;
        bool owed_reply = false;
        std::optional<Command> command;
        std::optional<EndDeviceStatus::Reply> postponed;
    };

    Fleet& m_fleet;
    const Recorder& m_recorder;
    const Hooks& m_hooks;
    Log m_heard;
    std::size_t m_rows_taken = 0;
    std::vector<Exchange> m_exchanges;
    std::vector<bool> m_attended;
    double m_review_s = 0;
    std::size_t m_forwarding_gateway = 0;
    std::unordered_map<uint32_t, std::size_t> m_addressee;

    void watch_gateway(GatewayStatus& gateway)
    {
        using Sink = Callback<void, Ptr<const Packet>>;
        const std::size_t index = m_fleet.index_of(gateway.GetGatewayMac());
        // Components are not told which gateway a copy came through. Its link tells just before.
        gateway.GetNetDevice()->TraceConnectWithoutContext("MacRx", Sink([this, index](Ptr<const Packet>) {
                                                               m_forwarding_gateway = index;
                                                           }));
        gateway.GetGatewayMac()->TraceConnectWithoutContext(
            "SentNewPacket",
            Sink([this](Ptr<const Packet> packet) {
                auto header = frame_header(packet, false);
                auto addressee = m_addressee.find(header.GetAddress().Get());
                if (addressee != m_addressee.end() && find_command<LinkAdrReq>(header))
                    sent.add(addressee->second);
            }));
    }

    void open_exchange(std::size_t device, Ptr<const Packet> packet, int sf)
    {
        auto header = frame_header(packet, true);
        Answer answer = NONE;
        if (auto found = find_command<LinkAdrAns>(header))
            answer =
                found->m_powerAck && found->m_dataRateAck && found->m_channelMaskAck ? ACCEPTED : REFUSED;
        // The versions that back off also give a repeat the next frame's counter.
        const uint16_t counter =
            header.GetFCnt() - (BACKS_OFF<DeviceMac> && m_recorder.activity[device].repeats);
        m_exchanges[device] = {.heard_s = Now().GetSeconds(), .row = m_rows_taken + m_heard.rows()};
        m_heard.add(Now().GetSeconds(),
                    device,
                    counter,
                    sf,
                    packet->GetSize() - 1 - header.GetSerializedSize());
        m_heard.add(header.GetAdr(), header.GetAdrAckReq(), answer);
        m_heard.fill_row(-INF);
    }

    // A scenario's own ADR, whatever its class, must not undo our commands.
    static void remove_other_link_adr(EndDeviceStatus::Reply& reply, bool owed)
    {
        auto& header = reply.frameHeader;
        while (auto other = find_command<LinkAdrReq>(header))
        {
            header.m_fOptsLen -= other->GetSerializedSize();
            std::erase(header.m_macCommands, Ptr<MacCommand>(other));
            reply.needsReply = owed || reply.payload || !header.m_macCommands.empty();
        }
    }

    void offer_rx2(EndDeviceStatus& status, Ptr<NetworkStatus> network)
    {
        auto server = std::ranges::find_if(m_fleet.servers, [&](auto& s) { return s->m_status == network; });
        status.SetReceiveWindowOpportunity(Simulator::Schedule(Seconds(1),
                                                               &NetworkScheduler::OnReceiveWindowOpportunity,
                                                               (*server)->m_scheduler,
                                                               status.m_endDeviceAddress,
                                                               2));
    }

    void add_link_adr(EndDeviceStatus::Reply& reply, DeviceMac& mac, const RadioSettings& settings)
    {
        // Versions number the powers differently, so the device's own table decides: it falls with the index.
        const auto& table_dbm = mac.m_txDbmForTxPower;
        uint8_t power_index = 0;
        while (power_index + 1u < table_dbm.size() && table_dbm[power_index] > settings.tx_power_dbm + 1e-6 &&
               table_dbm[power_index + 1] > settings.tx_power_dbm - 1e-6)
            ++power_index;
        // Newer versions take NbTrans as the limit for confirmed frames, which must stay as it is.
        const int nb_trans = std::min<int>(mac.GetMaxNumberOfTransmissions(), 15);
        reply.frameHeader.SetAsDownlink();
        reply.frameHeader.AddLinkAdrReq(SLOWEST_SF - settings.sf,
                                        power_index,
                                        m_fleet.channel_indices(mac, settings.mask),
                                        nb_trans);
        reply.macHeader.SetMType(LorawanMacHeader::UNCONFIRMED_DATA_DOWN);
        reply.needsReply = true;
    }
};

} // namespace ns3lora
