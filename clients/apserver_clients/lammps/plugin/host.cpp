#include "host.h"

namespace {

apserver::Host present_host = nullptr;

}  // namespace

apserver::Host apserver::host() { return present_host; }

extern "C" void apserver_set_host(apserver::Host host) { present_host = host; }
