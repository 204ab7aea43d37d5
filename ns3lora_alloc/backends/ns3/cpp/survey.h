// What can be read off somebody else's scenario, to describe it as a Network.
#pragma once

#include "fleet.h"

#include "ns3/mobility-model.h"

#include <set>

namespace ns3lora
{

class Survey
{
  public:
    explicit Survey(Fleet& fleet)
        : m_fleet(fleet),
          m_links(fleet.devices.size() * fleet.gateways.size())
    {
        for (const auto& device : fleet.devices)
        {
            const auto& node = *device.node;
            m_senders.push_back(node.GetNApplications() == 1 ? node.GetApplication(0) : nullptr);
        }
    }

    void add_loss(std::size_t device, std::size_t gateway, double loss_db)
    {
        auto& link = m_links[device * m_fleet.gateways.size() + gateway];
        const double step_db = loss_db - link.mean_db;
        link.mean_db += step_db / ++link.count;
        link.squares += step_db * (loss_db - link.mean_db);
    }

    // Asks the channel for every link, which advances a random loss model. Such a model is asked repeatedly.
    void probe_links()
    {
        constexpr int DRAWS = 16;
        bool random = false;
        for (int draw = 0; draw < (random ? DRAWS : 2); ++draw)
        {
            for (std::size_t d = 0; d < m_fleet.devices.size(); ++d)
                probe_device(d);
            random = std::ranges::any_of(m_links, [](const Link& link) { return link.squares > 0; });
        }
    }

    Log links() const
    {
        Log log("count mean_db squares", 3);
        for (const auto& link : m_links)
            log.add(link.count, link.mean_db, link.squares);
        return log;
    }

    Log devices() const
    {
        Log log("node x_m y_m confirmed adr max_transmissions max_tx_power_dbm coding_rate usual_rates "
                "max_payload_bytes[]",
                9 + DATA_RATES);
        for (const auto& [node, mac, phy, cap] : m_fleet.devices)
        {
            add_place(log, *node, *phy);
            log.add(mac->GetMType() == LorawanMacHeader::CONFIRMED_DATA_UP, adr_bit(*mac));
            log.add(mac->GetMaxNumberOfTransmissions(), max_power_dbm(*mac), mac->m_codingRate + 4);
            log.add(has_usual_rates(*mac));
            for (std::size_t rate = 0; rate < DATA_RATES && rate < max_mac_payload(*mac).size(); ++rate)
                log.add(double(max_mac_payload(*mac)[rate]) - (HEADER_BYTES - 1));
            log.fill_row(0);
        }
        return log;
    }

    Log gateways() const
    {
        Log log("node x_m y_m demodulators threshold_db[]", 4 + DATA_RATES * DATA_RATES);
        for (const auto& [node, mac, phy] : m_fleet.gateways)
        {
            add_place(log, *node, *phy);
            log.add(phy->m_receptionPaths.size());
            for (const auto& row : phy->m_interference.m_collisionSnir)
                std::ranges::for_each(row, [&](double db) { log.add(db); });
        }
        return log;
    }

    // Those that some device uses.
    Log used_channels() const
    {
        Log log("frequency_hz low_hz high_hz duty_cycle", 4);
        std::set<double> seen;
        for (const auto& device : m_fleet.devices)
        {
            for (const auto& channel : channels(*device.mac))
            {
                if (!channel || !channel->IsEnabledForUplink() ||
                    !seen.insert(channel->GetFrequency()).second)
                    continue;
                if (auto band = sub_band(*device.mac, *channel))
                {
                    const auto [low_hz, high_hz] = edges_hz(*band);
                    log.add(to_hz(channel->GetFrequency()), low_hz, high_hz, duty_cycle(*band));
                }
            }
        }
        return log;
    }

    // Packets are generated at first_s, and then every period_s while before until_s.
    Log senders() const
    {
        Log log("first_s period_s until_s payload_bytes", 4);
        for (const auto& application : m_senders)
        {
            if (auto sender = DynamicCast<PeriodicSender>(application))
            {
                auto extra = DynamicCast<UniformRandomVariable>(sender->m_pktSizeRV);
                log.add((sender->m_startTime + sender->m_initialDelay).GetSeconds());
                log.add(sender->GetInterval().GetSeconds(),
                        TimeStep(sender->m_sendEvent.GetTs()).GetSeconds());
                log.add(sender->m_pktSizeRV && !extra
                            ? UNKNOWN
                            : sender->m_basePktSize + (extra ? extra->GetMax() : 0));
            }
            else if (auto once = DynamicCast<OneShotSender>(application))
            {
                log.add((once->m_startTime + once->m_sendTime).GetSeconds(), INF);
                log.add(once->m_stopTime.IsZero() ? INF : once->m_stopTime.GetSeconds(), UNKNOWN);
            }
            else
            {
                log.add(UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN);
            }
        }
        return log;
    }

    Log servers() const
    {
        Log log("devices", 1);
        for (const auto& server : m_fleet.servers)
            log.add(server->GetNetworkStatus()->CountEndDevices());
        return log;
    }

  private:
    struct Link
    {
        double count = 0;
        double mean_db = 0;
        double squares = 0; // of the deviations from the mean
    };

    Fleet& m_fleet;
    std::vector<Link> m_links;
    std::vector<Ptr<Application>> m_senders;

    void probe_device(std::size_t d)
    {
        constexpr double PROBE_DBM = 14;
        auto& phy = *m_fleet.devices[d].phy;
        for (std::size_t g = 0; g < m_fleet.gateways.size(); ++g)
        {
            auto& gateway = *m_fleet.gateways[g].phy;
            if (gateway.GetChannel() == phy.GetChannel() || listens(gateway, *phy.GetChannel()))
                add_loss(d,
                         g,
                         PROBE_DBM - phy.GetChannel()->GetRxPower(PROBE_DBM,
                                                                  phy.GetMobility(),
                                                                  gateway.GetMobility()));
        }
    }

    static bool listens(LoraPhy& gateway, const LoraChannel& channel)
    {
        return std::ranges::any_of(channel.m_phyList,
                                   [&](auto& phy) { return PeekPointer(phy) == &gateway; });
    }

    static void add_place(Log& log, const Node& node, LoraPhy& phy)
    {
        const Vector position = phy.GetMobility()->GetPosition();
        log.add(node.GetId(), position.x, position.y);
    }

    static double max_power_dbm(DeviceMac& mac)
    {
        double dbm = mac.m_txDbmForTxPower.empty() ? UNKNOWN : mac.m_txDbmForTxPower.front();
        for (const auto& channel : channels(mac))
        {
            if (auto band = channel ? sub_band(mac, *channel) : nullptr)
                dbm = std::min(dbm, band->GetMaxTxPowerDbm());
        }
        return dbm;
    }

    static bool has_usual_rates(DeviceMac& mac)
    {
        for (int rate = 0; rate < DATA_RATES; ++rate)
        {
            if (mac.GetSfFromDataRate(rate) != SLOWEST_SF - rate ||
                mac.GetBandwidthFromDataRate(rate) != 125'000)
                return false;
        }
        return true;
    }
};

} // namespace ns3lora
