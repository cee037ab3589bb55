#include "channel.h"

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstring>
#include <fstream>
#include <sstream>
#include <thread>

#include "failure.h"
#include "json_value.h"

namespace apserver {
namespace {

constexpr int MOST_DROPS = 5;
constexpr int IPC_BUFFER = 4 << 20;  // bytes; unlike TCP's it does not grow by itself
constexpr int REFUSALS = zmq::FAILED_AUTH | zmq::FAILED_PROTOCOL;
constexpr size_t KEY_LENGTH = 40, LONGEST_KEY_FILE = 4096;

std::vector<std::string> read_keys(const std::string& path) {
    if (path.empty()) return {};
    std::ifstream file(path);
    if (!file) throw Failure("cannot read the key file " + path + ": " + strerror(errno) + ".");
    std::string text(LONGEST_KEY_FILE, ' ');
    file.read(text.data(), text.size());
    try {
        const Json content = Json::parse(text);
        const std::vector keys{content["public"].text, content["secret"].text,
                               content["server"].text};
        const auto is_key = [](const std::string& key) { return key.size() == KEY_LENGTH; };
        if (content["version"].number == 1 && std::all_of(keys.begin(), keys.end(), is_key)) {
            return keys;
        }
    } catch (const Failure&) {  // its words are about a reply
    }
    throw Failure(path + " is not a key file of version 1 with public, secret and server. " +
                  "Use the one that `apserver keygen` made for this client.");
}

Failure zmq_failure(const std::string& action, const std::string& remedy = "") {
    return Failure("cannot " + action + ": " + zmq::zmq_strerror(zmq::zmq_errno()) + "." + remedy);
}

void set_option(void* socket, int option, int value) {
    zmq::zmq_setsockopt(socket, option, &value, sizeof value);
}

Reply receive(void* socket) {
    Reply frames;
    do {
        frames.push_back(std::make_unique<Received>());
        while (zmq::zmq_msg_recv(&frames.back()->message, socket, 0) < 0) {
            if (zmq::zmq_errno() != EINTR) throw zmq_failure("receive");
        }
    } while (zmq::zmq_msg_more(&frames.back()->message));
    return frames;
}

}  // namespace

Channel::Channel(std::string address, const std::string& key_file)
    : endpoint(std::move(address)), keys(read_keys(key_file)) {}

Channel::~Channel() { disconnect(); }

Reply Channel::ask(const std::vector<std::string_view>& frames, double seconds) {
    const auto start = Clock::now();
    try {
        for (int drops = 0; drops < MOST_DROPS; ++drops) {
            if (!socket) connect();
            send(frames);
            if (Reply reply = await(start, seconds); !reply.empty()) return reply;
            disconnect();
            std::this_thread::sleep_for(std::chrono::milliseconds(100));
        }
    } catch (...) {  // a late reply must never answer the next request
        disconnect();
        throw;
    }
    throw Failure(endpoint + " dropped the connection " + std::to_string(MOST_DROPS) +
                  " times. It may need a key or another one, or the request may exceed its " +
                  "--max-message-mb.");
}

void Channel::connect() {
    context = zmq::zmq_ctx_new();
    socket = zmq::zmq_socket(context, zmq::DEALER);
    monitor = zmq::zmq_socket(context, zmq::PAIR);
    if (!socket || !monitor) throw zmq_failure("make a socket");
    set_option(monitor, zmq::LINGER, 0);
    set_option(socket, zmq::LINGER, 0);
    set_option(socket, zmq::TCP_KEEPALIVE_OPTION, 1);
    set_option(socket, zmq::IPV6, endpoint.find('[') != endpoint.npos);
    set_option(socket, zmq::SNDTIMEO, 0);  // after a failed handshake a send would wait for ever
    if (endpoint.rfind("ipc", 0) == 0) set_option(socket, zmq::SNDBUF, IPC_BUFFER);
    const int options[] = {zmq::CURVE_PUBLICKEY, zmq::CURVE_SECRETKEY, zmq::CURVE_SERVERKEY};
    for (size_t k = 0; k < keys.size(); ++k) {
        if (zmq::zmq_setsockopt(socket, options[k], keys[k].c_str(), KEY_LENGTH + 1) < 0) {
            throw zmq_failure("use the key", " Check its file, and that libzmq has CURVE.");
        }
    }
    const char* const events = "inproc://events";
    zmq::zmq_socket_monitor(socket, events, zmq::DISCONNECTED | REFUSALS);
    zmq::zmq_connect(monitor, events);
    if (zmq::zmq_connect(socket, endpoint.c_str()) < 0) {
        throw zmq_failure("connect to '" + endpoint + "'", " Give ipc://PATH or tcp://HOST:PORT.");
    }
}

// Frames are sent without a copy. Ending the context makes sure that libzmq reads them no more.
void Channel::disconnect() {
    if (socket) zmq::zmq_socket_monitor(socket, nullptr, 0);
    if (monitor) zmq::zmq_close(monitor);
    if (socket) zmq::zmq_close(socket);
    while (context && zmq::zmq_ctx_term(context) < 0 && zmq::zmq_errno() == EINTR) {
    }
    context = socket = monitor = nullptr;
}

void Channel::send(const std::vector<std::string_view>& frames) {
    for (const auto& frame : frames) {
        const int flags = &frame == &frames.back() ? 0 : zmq::SNDMORE;
        while (zmq::zmq_send_const(socket, frame.data(), frame.size(), flags) < 0) {
            if (zmq::zmq_errno() == EAGAIN) return;  // turned away, as the monitor will say
            if (zmq::zmq_errno() != EINTR) throw zmq_failure("send to " + endpoint);
        }
    }
}

// Returns no frames if the connection has dropped.
Reply Channel::await(Clock::time_point start, double seconds) {
    while (true) {
        const double left = seconds - std::chrono::duration<double>(Clock::now() - start).count();
        if (left <= 0) break;
        zmq::PollItem items[] = {{socket, 0, zmq::POLL_IN_EVENT, 0},
                                 {monitor, 0, zmq::POLL_IN_EVENT, 0}};
        if (zmq::zmq_poll(items, 2, long(1000 * std::min(left, 3600.0)) + 1) < 0 &&
            zmq::zmq_errno() != EINTR) {
            throw zmq_failure("wait for " + endpoint);
        }
        if (items[0].ready) return receive(socket);
        if (items[1].ready) {
            uint16_t event;
            std::memcpy(&event, receive(monitor)[0]->bytes().data(), sizeof event);
            if (!(event & REFUSALS)) return {};
            throw Failure(endpoint + " refused this client. Give a key from `apserver keygen` " +
                          "that the server allows, or none if it runs without keys.");
        }
    }
    std::ostringstream message;
    message << "no answer from " << endpoint << " in " << seconds
            << " s. Check that `apserver serve` runs there, or allow a longer timeout.";
    throw Failure(message.str());
}

}  // namespace apserver
