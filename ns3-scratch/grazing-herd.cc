// Collars on a wandering herd report at random moments to one gateway. There is no network server.
//
// An ordinary scenario: it runs from ns-3's scratch/ folder, and unedited with
//     ns3lora inject ns3-scratch/grazing-herd.cc --allocator min-sf --set allocator.margin_db=5 --out out/herd

#include "ns3/core-module.h"
#include "ns3/lorawan-module.h"
#include "ns3/mobility-module.h"
#include "ns3/propagation-module.h"

using namespace ns3;
using namespace ns3::lorawan;

static void
Report(Ptr<LoraNetDevice> collar, Ptr<RandomVariableStream> pauseS)
{
    collar->Send(Create<Packet>(12));
    Simulator::Schedule(Seconds(pauseS->GetValue()), &Report, collar, pauseS);
}

int
main(int argc, char* argv[])
{
    uint32_t animals = 200;
    double halfSideM = 3500;
    double hours = 4;
    CommandLine cmd(__FILE__);
    cmd.AddValue("devices", "Number of collars", animals);
    cmd.AddValue("halfSide", "Half the side of the pasture in metres", halfSideM);
    cmd.AddValue("hours", "Simulated time", hours);
    cmd.Parse(argc, argv);

    auto loss = CreateObject<LogDistancePropagationLossModel>();
    loss->SetPathLossExponent(3.76);
    loss->SetReference(1, 7.7);
    auto channel = CreateObject<LoraChannel>(loss, CreateObject<ConstantSpeedPropagationDelayModel>());

    NodeContainer gateway(1);
    MobilityHelper().Install(gateway);
    NodeContainer herd(animals);
    auto pasture = CreateObject<UniformDiscPositionAllocator>();
    pasture->SetRho(halfSideM);
    MobilityHelper grazing;
    grazing.SetPositionAllocator(pasture);
    grazing.SetMobilityModel("ns3::RandomWalk2dMobilityModel",
                             "Bounds",
                             RectangleValue(Rectangle(-halfSideM, halfSideM, -halfSideM, halfSideM)),
                             "Distance",
                             DoubleValue(100),
                             "Speed",
                             StringValue("ns3::UniformRandomVariable[Min=0.05|Max=0.3]"));
    grazing.Install(herd);

    LoraHelper lora;
    lora.EnablePacketTracking();
    LoraPhyHelper phy;
    phy.SetChannel(channel);
    LorawanMacHelper mac;
    phy.SetDeviceType(LoraPhyHelper::GW);
    mac.SetDeviceType(LorawanMacHelper::GW);
    lora.Install(phy, mac, gateway);
    phy.SetDeviceType(LoraPhyHelper::ED);
    mac.SetDeviceType(LorawanMacHelper::ED_A);
    NetDeviceContainer collars = lora.Install(phy, mac, herd);

    auto pauseS = CreateObjectWithAttributes<ExponentialRandomVariable>("Mean", DoubleValue(300));
    for (uint32_t i = 0; i < animals; ++i)
    {
        Simulator::Schedule(Seconds(pauseS->GetValue()),
                            &Report,
                            DynamicCast<LoraNetDevice>(collars.Get(i)),
                            pauseS);
    }

    Simulator::Stop(Hours(hours));
    Simulator::Run();
    Simulator::Destroy();
    std::cout << "sent, received: " << lora.GetPacketTracker().CountMacPacketsGlobally(Time(), Hours(hours))
              << std::endl;
}
