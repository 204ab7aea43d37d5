// The LoRaWAN nodes of the running simulation, and their settings.
#pragma once

#include "log.h"
#include "module.h"

#include <algorithm>
#include <unordered_map>

namespace ns3lora
{

struct Device
{
    Ptr<Node> node;
    Ptr<DeviceMac> mac;
    Ptr<EndDeviceLoraPhy> phy;
    double duty_cycle_cap = 1;
};

struct Gateway
{
    Ptr<Node> node;
    Ptr<LorawanMac> mac;
    Ptr<GatewayLoraPhy> phy;
};

struct RadioSettings
{
    int sf = SLOWEST_SF;
    double tx_power_dbm = 0;
    std::vector<bool> mask; // over Fleet::channels_hz
};

class Fleet
{
  public:
    std::vector<Device> devices;
    std::vector<Gateway> gateways;
    std::vector<Ptr<NetworkServer>> servers;
    std::vector<double> channels_hz;

    void discover()
    {
        for (auto node = NodeList::Begin(); node != NodeList::End(); ++node)
        {
            for (uint32_t i = 0; i < (*node)->GetNDevices(); ++i)
            {
                if (auto radio = DynamicCast<LoraNetDevice>((*node)->GetDevice(i)))
                    add(*node, *radio);
            }
            for (uint32_t i = 0; i < (*node)->GetNApplications(); ++i)
            {
                if (auto server = DynamicCast<NetworkServer>((*node)->GetApplication(i)))
                    servers.push_back(server);
            }
        }
    }

    std::size_t index_of(Ptr<LorawanMac> mac) const
    {
        return m_index.at(PeekPointer(mac));
    }

    RadioSettings settings_from(double sf, double tx_power_dbm, const double* mask) const
    {
        return {static_cast<int>(sf), tx_power_dbm, std::vector<bool>(mask, mask + channels_hz.size())};
    }

    // The device's own indices of the masked channels; if it has none of them, those that it uses now.
    std::list<int> channel_indices(DeviceMac& mac, const std::vector<bool>& mask) const
    {
        std::list<int> wanted;
        std::list<int> enabled;
        const auto& own = channels(mac);
        for (std::size_t i = 0; i < own.size(); ++i)
        {
            if (!own[i])
                continue;
            if (auto place = place_of(*own[i]); place < mask.size() && mask[place])
                wanted.push_back(i);
            if (own[i]->IsEnabledForUplink())
                enabled.push_back(i);
        }
        return wanted.empty() ? enabled : wanted;
    }

    // Writes the MAC's fields: OnLinkAdrReq would also queue an answer that nobody asked for.
    void apply(std::size_t index, const RadioSettings& settings)
    {
        auto& [node, mac, phy, cap] = devices[index];
        // A new rate between an uplink and its windows would lose the reply.
        if (!is_idle(index))
        {
            Simulator::Schedule(MilliSeconds(10), &Fleet::apply, this, index, settings);
            return;
        }
        mac->SetDataRate(SLOWEST_SF - settings.sf);
        tx_power_dbm(*mac) = settings.tx_power_dbm;
        const auto wanted = channel_indices(*mac, settings.mask);
        int number = 0;
        for (const auto& channel : channels(*mac))
        {
            if (channel)
                enable(*channel, std::ranges::find(wanted, number) != wanted.end());
            ++number;
        }
    }

    bool is_idle(std::size_t index) const
    {
        const auto& device = devices[index];
        return device.phy->GetState() == EndDeviceLoraPhy::State::SLEEP &&
               device.mac->m_secondReceiveWindow.IsExpired();
    }

    // The module answers a DutyCycleReq but never obeys it, so a cap bars the sub-bands instead.
    void enforce_cap(std::size_t index, Time airtime)
    {
        constexpr double FOREVER_S = 2e9;
        const auto& device = devices[index];
        Time until = Now() + Seconds(std::min(airtime.GetSeconds() / device.duty_cycle_cap, FOREVER_S));
        for (const auto& band : sub_bands(*device.mac))
            band->SetNextTransmissionTime(Max(band->GetNextTransmissionTime(), until));
    }

    Log settings() const
    {
        Log log("sf tx_power_dbm duty_cycle_cap channel_mask[]", 3 + channels_hz.size());
        for (const auto& [node, mac, phy, cap] : devices)
        {
            log.add(mac->GetSfFromDataRate(mac->GetDataRate()), tx_power_dbm(*mac).Get(), cap);
            log.fill_row(0);
            for (const auto& channel : channels(*mac))
            {
                if (channel && channel->IsEnabledForUplink() && place_of(*channel) < channels_hz.size())
                    log.row(log.rows() - 1)[3 + place_of(*channel)] = 1;
            }
        }
        return log;
    }

  private:
    std::unordered_map<const LorawanMac*, std::size_t> m_index;

    void add(Ptr<Node> node, LoraNetDevice& radio)
    {
        if (auto mac = DynamicCast<DeviceMac>(radio.GetMac()))
        {
            m_index[PeekPointer(mac)] = devices.size();
            devices.push_back({node, mac, DynamicCast<EndDeviceLoraPhy>(radio.GetPhy())});
        }
        else if (auto phy = DynamicCast<GatewayLoraPhy>(radio.GetPhy()))
        {
            m_index[PeekPointer(radio.GetMac())] = gateways.size();
            gateways.push_back({node, radio.GetMac(), phy});
        }
    }

    std::size_t place_of(const LogicalLoraChannel& channel) const
    {
        return std::ranges::find(channels_hz, to_hz(channel.GetFrequency())) - channels_hz.begin();
    }
};

} // namespace ns3lora
