#include "bridge.h"

#include "component.h"
#include "scenario.h"
#include "survey.h"
#include "traffic.h"

#include <chrono>
#include <cstring>
#include <dlfcn.h>
#include <memory>

namespace ns3lora
{

struct Session::Parts
{
    using Clock = std::chrono::steady_clock;

    Hooks hooks;
    bool over_air;
    bool trace;
    Plan plan;
    Fleet fleet;
    std::unique_ptr<Recorder> recorder;
    Ptr<AllocatorComponent> component;
    std::unique_ptr<Scenario> scenario; // with `traffic` in our own scenario,
    std::unique_ptr<Traffic> traffic;
    std::unique_ptr<Survey> survey; // and this in somebody else's
    std::vector<double> table;
    double alarm_s = INF;
    std::optional<double> destroyed_s;
    Clock::time_point next_drain;

    void join()
    {
        fleet.discover();
        recorder = std::make_unique<Recorder>(fleet, trace);
        recorder->on_uplink = [this](std::size_t device) { on_uplink(device); };
        const std::size_t own_devices = scenario ? plan.own_devices : fleet.devices.size();
        component =
            CreateObject<AllocatorComponent>(&fleet, recorder.get(), &hooks, over_air ? own_devices : 0);
        component->forgets_history = bool(scenario);
        component->install();
        if (scenario)
        {
            traffic = std::make_unique<Traffic>(plan, fleet, *recorder, Scenario::JITTER);
        }
        else
        {
            survey = std::make_unique<Survey>(fleet);
            recorder->on_level = std::bind_front(&Survey::add_loss, survey.get());
        }
        // Behind the nodes' initialisation, and ahead of the first packets of their applications.
        Simulator::ScheduleNow(&Parts::start, this);
    }

    void start()
    {
        if (survey)
            take_charge();
        component->allocate();
    }

    void leave()
    {
        destroyed_s = Now().GetSeconds();
        if (recorder)
            recorder->leave_channels();
    }

    void take_charge()
    {
        // Without the ADR bit a device neither obeys another ADR nor backs off from its allocation. Over
        // the air it needs the bit, unless the scenario has chosen which devices set it.
        const bool chosen =
            std::ranges::any_of(fleet.devices, [](auto& device) { return adr_bit(*device.mac); });
        for (const auto& device : fleet.devices)
            adr_bit(*device.mac) = over_air && (!chosen || adr_bit(*device.mac));
        if (!over_air)
            survey->probe_links();
    }

    // Nothing here repeats by itself, so a scenario that ends by running out of events still ends.
    void on_uplink(std::size_t device)
    {
        const Time airtime = recorder->activity[device].airtime;
        if (fleet.devices[device].duty_cycle_cap < 1)
            Simulator::ScheduleNow(&Fleet::enforce_cap, &fleet, device, airtime);
        if (scenario)
        {
            scenario->on_uplink(device, airtime);
            traffic->on_uplink(device);
        }
        if (recorder->activity[device].start_s >= alarm_s)
        {
            alarm_s = INF;
            Simulator::ScheduleNow([this] { hooks.wake(); });
        }
        if (Clock::now() > next_drain)
        {
            next_drain = Clock::now() + std::chrono::milliseconds(200);
            Simulator::ScheduleNow([this] { hooks.drain(); });
        }
    }
};

Session::Session(const Hooks& hooks, bool over_air, bool trace)
    : m_parts(new Parts{.hooks = hooks, .over_air = over_air, .trace = trace})
{
    Simulator::ScheduleNow(&Parts::join, m_parts);
    Simulator::ScheduleDestroy(&Parts::leave, m_parts);
}

Session::~Session()
{
    delete m_parts;
}

void
Session::build(const Plan& plan)
{
    m_parts->plan = plan;
    Simulator::SetScheduler(ObjectFactory("ns3::PriorityQueueScheduler"));
    m_parts->scenario = std::make_unique<Scenario>(m_parts->plan);
    m_parts->scenario->build(m_parts->hooks.drain);
}

void
Session::feed(const double* time_s, const double* device, std::size_t count)
{
    m_parts->traffic->feed(time_s, device, count);
}

void
Session::run_until(double time_s)
{
    Simulator::Stop(Max(Seconds(time_s) - Now(), NanoSeconds(1)));
    Simulator::Run();
}

void
Session::run_to_end()
{
    Simulator::Run();
}

void
Session::destroy()
{
    Simulator::Destroy();
    m_parts->scenario.reset();
}

void
Session::name_channels(const double* channels_hz, std::size_t count)
{
    m_parts->fleet.channels_hz.assign(channels_hz, channels_hz + count);
}

void
Session::apply(const double* rows, std::size_t count)
{
    auto& fleet = m_parts->fleet;
    for (const double* row = rows; count-- > 0; row += 4 + fleet.channels_hz.size())
    {
        const auto device = static_cast<std::size_t>(row[0]);
        fleet.devices[device].duty_cycle_cap = row[3];
        fleet.apply(device, fleet.settings_from(row[1], row[2], row + 4));
    }
}

void
Session::command(const double* rows, std::size_t count)
{
    const auto& fleet = m_parts->fleet;
    for (const double* row = rows; count-- > 0; row += 5 + fleet.channels_hz.size())
        m_parts->component->command(row[0],
                                    row[3],
                                    {fleet.settings_from(row[1], row[2], row + 5), row[4] != 0});
}

void
Session::attend(const double* attended, double review_s)
{
    m_parts->component->attend(attended, review_s);
}

void
Session::set_alarm(double time_s)
{
    m_parts->alarm_s = time_s;
}

Table
Session::read(const char* name)
{
    auto& p = *m_parts;
    const std::string_view wanted(name);
    if (!p.recorder)
        throw std::logic_error("the simulation has not started");
    if (wanted == "heard")
        return p.component->take_heard(p.table, now_s());
    if (wanted == "settings")
        return p.fleet.settings().take(p.table);
    const std::pair<std::string_view, Log*> logs[] = {{"packets", &p.recorder->packets},
                                                      {"transmissions", &p.recorder->transmissions},
                                                      {"downlinks", &p.recorder->downlinks},
                                                      {"receptions", &p.recorder->receptions},
                                                      {"sent", &p.component->sent}};
    for (const auto& [known, log] : logs)
    {
        if (wanted == known)
            return log->take(p.table);
    }
    const std::pair<std::string_view, Log (Survey::*)() const> surveys[] = {
        {"links", &Survey::links},
        {"devices", &Survey::devices},
        {"gateways", &Survey::gateways},
        {"channels", &Survey::used_channels},
        {"senders", &Survey::senders},
        {"servers", &Survey::servers}};
    for (const auto& [known, survey] : surveys)
    {
        if (wanted == known && p.survey)
            return (*p.survey.*survey)().take(p.table);
    }
    throw std::invalid_argument(std::string("no table named ") + name);
}

void
Session::log_latest()
{
    for (std::size_t device = 0; device < m_parts->fleet.devices.size(); ++device)
        m_parts->recorder->log_latest(device);
}

double
Session::now_s() const
{
    return m_parts->destroyed_s ? *m_parts->destroyed_s : Now().GetSeconds();
}

bool
Session::destroyed() const
{
    return m_parts->destroyed_s.has_value();
}

bool
has_adr_backoff()
{
    return BACKS_OFF<DeviceMac>;
}

bool
has_nodes()
{
    return NodeList::GetNNodes() > 0;
}

bool
has_started()
{
    return Now().IsStrictlyPositive();
}

void
run_main(const char* library, const unsigned char* arguments, std::size_t size, std::function<void()> at_exit)
{
    void* handle = dlopen(library, RTLD_NOW);
    void* entry = handle ? dlsym(handle, "main") : nullptr;
    if (!entry)
        throw std::runtime_error(dlerror());
    std::vector<char> text(arguments, arguments + size);
    std::vector<char*> argv;
    for (char* word = text.data(); word < text.data() + size; word += std::strlen(word) + 1)
        argv.push_back(word);
    const int argc = argv.size();
    argv.push_back(nullptr);
    // exit() destroys the thread's objects first, while cppyy's static ones are still there to be used.
    thread_local std::unique_ptr<void, std::function<void(void*)>> finish(handle, [=](void*) { at_exit(); });
    std::exit(reinterpret_cast<int (*)(int, char**)>(entry)(argc, argv.data()));
}

} // namespace ns3lora
