// A Plan's path losses and fading, as ns-3 propagation models.
#pragma once

#include "log.h"
#include "module.h"

#include "ns3/constant-position-mobility-model.h"
#include "ns3/propagation-delay-model.h"
#include "ns3/propagation-loss-model.h"

namespace ns3lora
{

// Loss models know a radio only by its mobility model. Gateways are numbered after the devices.
struct Place : ConstantPositionMobilityModel
{
    std::size_t radio = 0;
};

class PlannedLoss : public PropagationLossModel
{
  public:
    PlannedLoss(const Plan* plan, int64_t stream)
        : m_plan(*plan)
    {
        DoAssignStreams(stream);
    }

  private:
    const Plan& m_plan;
    Ptr<UniformRandomVariable> m_uniform = CreateObject<UniformRandomVariable>();
    Ptr<NormalRandomVariable> m_normal = CreateObject<NormalRandomVariable>();

    double DoCalcRxPower(double tx_dbm, Ptr<MobilityModel> a, Ptr<MobilityModel> b) const override
    {
        const std::size_t from = static_cast<Place&>(*a).radio;
        const std::size_t to = static_cast<Place&>(*b).radio;
        double rx_dbm = tx_dbm - loss_db(std::min(from, to), std::max(from, to));
        if (m_plan.rayleigh_fading)
            rx_dbm += 10 * std::log10(-std::log(m_uniform->GetValue()));
        else if (m_plan.lognormal_fading_db > 0)
            rx_dbm += m_plan.lognormal_fading_db * m_normal->GetValue();
        return to >= m_plan.devices ? rx_dbm + m_plan.gateway_gain_db : rx_dbm;
    }

    double loss_db(std::size_t low, std::size_t high) const
    {
        if (low < m_plan.devices && high >= m_plan.devices)
            return m_plan.path_loss_db[low * m_plan.gateways + high - m_plan.devices];
        if (!m_plan.xy_m)
            return INF;
        const double* a = m_plan.xy_m + 2 * low;
        const double* b = m_plan.xy_m + 2 * high;
        const double distance_m = std::max(std::hypot(a[0] - b[0], a[1] - b[1]), 1.0);
        return m_plan.peer_loss_at_1_m_db + m_plan.peer_loss_per_decade_db * std::log10(distance_m);
    }

    int64_t DoAssignStreams(int64_t stream) override
    {
        m_uniform->SetStream(stream);
        m_normal->SetStream(stream + 1);
        return 2;
    }
};

// A Network need not have positions, and the fallback knows no delay either.
class NoDelay : public PropagationDelayModel
{
    Time GetDelay(Ptr<MobilityModel>, Ptr<MobilityModel>) const override
    {
        return Time();
    }

    int64_t DoAssignStreams(int64_t) override
    {
        return 0;
    }
};

} // namespace ns3lora
