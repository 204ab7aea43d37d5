// Hands generated packets to the module's MAC by the rule in network/pacing.py.
//
// The MAC would cancel a packet that it gets before the last uplink's windows have closed, so packets
// wait here until it can send them at once.
#pragma once

#include "recorder.h"

#include <deque>

namespace ns3lora
{

class Traffic
{
  public:
    Traffic(const Plan& plan, Fleet& fleet, Recorder& recorder, int64_t stream)
        : m_plan(plan),
          m_fleet(fleet),
          m_recorder(recorder),
          m_queues(plan.devices),
          m_end(Seconds(plan.duration_s))
    {
        m_jitter->SetStream(stream);
        Simulator::Schedule(m_end, &Traffic::end_retransmissions, this);
    }

    // In order of time, and only when all earlier packets have arrived.
    void feed(const double* time_s, const double* device, std::size_t count)
    {
        const bool idle = m_arrivals.empty();
        for (std::size_t i = 0; i < count; ++i)
            m_arrivals.emplace_back(time_s[i], static_cast<std::size_t>(device[i]));
        if (idle)
            await_arrival();
    }

    void on_uplink(std::size_t device)
    {
        m_queues[device].busy_until = Now() + busy_time(device);
    }

  private:
    struct Queue
    {
        double generated_s = UNKNOWN;
        Time busy_until;
        bool waiting = false;
    };

    const Plan& m_plan;
    Fleet& m_fleet;
    Recorder& m_recorder;
    std::vector<Queue> m_queues;
    std::deque<std::pair<double, std::size_t>> m_arrivals;
    Time m_end;
    Ptr<UniformRandomVariable> m_jitter = CreateObject<UniformRandomVariable>();

    // The extra microsecond lets the module close the window first.
    Time busy_time(std::size_t device) const
    {
        constexpr int64_t RX2_CLOSES_US = 2'000'000 + 8 * 32'768;
        return m_recorder.activity[device].airtime +
               MicroSeconds(1 + (m_plan.receive_windows ? RX2_CLOSES_US : 0));
    }

    void await_arrival()
    {
        if (!m_arrivals.empty())
            Simulator::Schedule(Max(Seconds(m_arrivals.front().first) - Now(), Time()),
                                &Traffic::arrive,
                                this);
    }

    void arrive()
    {
        const auto [time_s, device] = m_arrivals.front();
        m_arrivals.pop_front();
        await_arrival();
        m_queues[device].generated_s = time_s;
        if (!m_queues[device].waiting && m_fleet.devices[device].duty_cycle_cap > 0)
            try_to_send(device);
    }

    void try_to_send(std::size_t device)
    {
        auto& queue = m_queues[device];
        auto& mac = *m_fleet.devices[device].mac;
        Time free = free_time(device);
        if (!m_fleet.is_idle(device))
            free = Max(free, Now() + MilliSeconds(1)); // a downlink outlasts its window
        else if (mac.m_retxParams.waitingAck)
            drop_retransmissions(mac);
        if (free > Now())
            return wait_until(device, free);
        queue.waiting = false;
        if (!m_plan.adr_backoff || device >= m_plan.own_devices)
            prevent_back_off(mac);
        m_recorder.activity[device].next_generated_s =
            m_plan.saturated ? Now().GetSeconds() : queue.generated_s;
        mac.Send(Create<Packet>(static_cast<uint32_t>(m_plan.packet_bytes[device])));
        // By then the cap has barred the sub-bands too.
        if (m_plan.saturated && queue.busy_until > Now())
            Simulator::ScheduleNow(&Traffic::generate_next, this, device);
    }

    void wait_until(std::size_t device, Time time)
    {
        m_queues[device].waiting = true;
        if (time < m_end)
            Simulator::Schedule(time - Now(), &Traffic::try_to_send, this, device);
    }

    Time free_time(std::size_t device) const
    {
        auto& mac = *m_fleet.devices[device].mac;
        Time first = Time::Max();
        for (const auto& channel : channels(mac))
        {
            if (channel->IsEnabledForUplink())
                first = Min(first, sub_band(mac, *channel)->GetNextTransmissionTime());
        }
        return Max(first, m_queues[device].busy_until);
    }

    void generate_next(std::size_t device)
    {
        auto& mac = *m_fleet.devices[device].mac;
        double allowed = 0;
        for (const auto& band : sub_bands(mac))
        {
            auto inside = [&](auto& c) { return c->IsEnabledForUplink() && sub_band(mac, *c) == band; };
            allowed += std::ranges::any_of(channels(mac), inside) ? duty_cycle(*band) : 0;
        }
        const double share = std::min(allowed, m_fleet.devices[device].duty_cycle_cap);
        const double gap_s = std::max(busy_time(device).GetSeconds(),
                                      m_recorder.activity[device].airtime.GetSeconds() / share);
        const double extra_s =
            std::min(m_plan.saturated_jitter * gap_s * m_jitter->GetValue(), m_plan.duration_s);
        wait_until(device, free_time(device) + Seconds(extra_s));
    }

    void end_retransmissions()
    {
        for (const auto& device : m_fleet.devices)
        {
            device.mac->m_retxParams.retxLeft = 0;
            Simulator::Cancel(device.mac->m_nextTx);
        }
    }
};

} // namespace ns3lora
