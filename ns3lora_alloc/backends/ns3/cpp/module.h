// One way to call the lorawan module, whose names and units change from version to version.
//
// The bridge is compiled with -fno-access-control: some of what it needs has no accessor, such as the
// TX power in 0.3.2, or the server's list of components.
#pragma once

#include "ns3/core-module.h"
#include "ns3/lorawan-module.h"
#include "ns3/network-module.h"

#include <cmath>
#include <type_traits>
#include <utility>

namespace ns3lora
{

using namespace ns3;
using namespace ns3::lorawan;

using DeviceMac = ClassAEndDeviceLorawanMac;
using Frequency = decltype(std::declval<LogicalLoraChannel>().GetFrequency());

inline constexpr double HZ_PER_UNIT = std::is_floating_point_v<Frequency> ? 1e6 : 1;
inline constexpr int HEADER_BYTES = 9;
inline constexpr int SLOWEST_SF = 12; // DR = 12 - SF
inline constexpr int DATA_RATES = 6;

inline Frequency
from_hz(double hz)
{
    return static_cast<Frequency>(hz / HZ_PER_UNIT);
}

inline double
to_hz(double frequency)
{
    return std::round(frequency * HZ_PER_UNIT);
}

// The first member that this version of the module has.
#define NS3LORA_EITHER(object, newer, older)                                                                 \
    [](auto& it) -> decltype(auto) {                                                                         \
        if constexpr (requires { it.newer; })                                                                \
            return (it.newer);                                                                               \
        else                                                                                                 \
            return (it.older);                                                                               \
    }(object)

template <class T>
Ptr<T>
make(auto... arguments)
{
    if constexpr (std::is_base_of_v<Object, T>)
        return CreateObject<T>(arguments...);
    else
        return Create<T>(arguments...);
}

inline TracedValue<double>&
tx_power_dbm(DeviceMac& mac)
{
    return NS3LORA_EITHER(mac, m_txPowerDbm, m_txPower);
}

inline bool&
adr_bit(DeviceMac& mac)
{
    return NS3LORA_EITHER(mac, m_adr, m_controlDataRate);
}

// By data rate, with the 8 bytes of the frame header.
inline std::vector<uint32_t>&
max_mac_payload(LorawanMac& mac)
{
    return NS3LORA_EITHER(mac, m_maxMacPayloadForDataRate, m_maxAppPayloadForDataRate);
}

inline void
drop_retransmissions(DeviceMac& mac)
{
    NS3LORA_EITHER(mac, ResetRetransmissionParameters(), resetRetransmissionParameters());
}

template <class Mac>
constexpr bool BACKS_OFF = requires(Mac mac) { mac.m_adrAckCnt; };

void
prevent_back_off(auto& mac)
{
    if constexpr (requires { mac.m_adrAckCnt; })
        mac.m_adrAckCnt = 0;
}

inline LogicalLoraChannelHelper&
channel_helper(LorawanMac& mac)
{
    return [](auto& helper) -> LogicalLoraChannelHelper& {
        if constexpr (requires { *helper; })
            return *helper;
        else
            return helper;
    }(mac.m_channelHelper);
}

// By channel index; newer versions leave unused places null.
inline std::vector<Ptr<LogicalLoraChannel>>&
channels(LorawanMac& mac)
{
    return NS3LORA_EITHER(channel_helper(mac), m_channelVec, m_channelList);
}

inline auto&
sub_bands(LorawanMac& mac)
{
    return channel_helper(mac).m_subBandList;
}

// In 0.3.2 the helper is a copy of an Object that is long gone, and its destructor would free that one's
// memory a second time. Nobody notices, as the module's MACs are otherwise never destructed.
inline void
make_destructible(LorawanMac& mac)
{
    sub_bands(mac).clear();
    std::exchange(channels(mac), {});
    []<class Helper>(Helper& helper) {
        if constexpr (std::is_base_of_v<Object, Helper>)
            new (&helper) Helper();
    }(channel_helper(mac));
}

inline Ptr<SubBand>
sub_band(LorawanMac& mac, const LogicalLoraChannel& channel)
{
    return channel_helper(mac).GetSubBandFromFrequency(channel.GetFrequency());
}

inline std::pair<double, double>
edges_hz(SubBand& band)
{
    return {to_hz(band.GetFirstFrequency()), to_hz(NS3LORA_EITHER(band, m_lastFrequencyHz, m_lastFrequency))};
}

inline void
enable(LogicalLoraChannel& channel, bool enabled)
{
    if (enabled)
        NS3LORA_EITHER(channel, EnableForUplink(), SetEnabledForUplink());
    else
        channel.DisableForUplink();
}

// Older versions free a sub-band one airtime early: after airtime * (1 / duty cycle - 1).
inline bool
frees_bands_early()
{
    static const bool early = []<class Helper>(Helper*) {
        Ptr<Helper> helper;
        if constexpr (std::is_default_constructible_v<Helper>)
            helper = make<Helper>();
        else
            helper = make<Helper>(uint8_t{1});
        auto band = make<SubBand>(from_hz(868e6), from_hz(869e6), 0.5, 14.0);
        helper->AddSubBand(band);
        helper->AddEvent(Seconds(1), make<LogicalLoraChannel>(from_hz(868.1e6), uint8_t{0}, uint8_t{5}));
        return band->GetNextTransmissionTime() - Now() < Seconds(1.5);
    }(static_cast<LogicalLoraChannelHelper*>(nullptr));
    return early;
}

// The share of time on air that the sub-band really allows.
inline double
duty_cycle(const SubBand& band)
{
    double nominal = band.GetDutyCycle();
    return frees_bands_early() ? std::min(nominal / (1 - nominal), 1.0) : nominal;
}

inline double
nominal_duty_cycle(double real)
{
    return frees_bands_early() ? real / (1 + real) : real;
}

// The direction must be set before parsing: it decides what the MAC commands mean.
inline LoraFrameHeader
frame_header(Ptr<const Packet> packet, bool uplink)
{
    auto copy = packet->Copy();
    LorawanMacHeader mac_header;
    copy->RemoveHeader(mac_header);
    LoraFrameHeader header;
    uplink ? header.SetAsUplink() : header.SetAsDownlink();
    copy->RemoveHeader(header);
    return header;
}

template <class Command>
Ptr<Command>
find_command(LoraFrameHeader& header)
{
    for (const auto& command : header.m_macCommands)
    {
        if (auto found = DynamicCast<Command>(command))
            return found;
    }
    return nullptr;
}

} // namespace ns3lora
