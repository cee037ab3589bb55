// One request and its reply over ZeroMQ, across restarts of the server and within a time limit.
#pragma once

#include <chrono>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "libzmq.h"

namespace apserver {

// A frame that has been received. It holds libzmq's buffer, so nothing is copied.
class Received {
  public:
    Received() { zmq::zmq_msg_init(&message); }
    ~Received() { zmq::zmq_msg_close(&message); }
    Received(const Received&) = delete;
    Received& operator=(const Received&) = delete;

    std::string_view bytes() {
        return {static_cast<const char*>(zmq::zmq_msg_data(&message)), zmq::zmq_msg_size(&message)};
    }

    zmq::Message message;
};

using Reply = std::vector<std::unique_ptr<Received>>;

class Channel {
  public:
    // `key_file` is a client key from `apserver keygen`, or empty.
    Channel(std::string endpoint, const std::string& key_file);
    ~Channel();
    Channel(const Channel&) = delete;
    Channel& operator=(const Channel&) = delete;

    // Sends again if the connection drops, which is safe since no request changes a result.
    Reply ask(const std::vector<std::string_view>& frames, double seconds);

    // False before the first request, and after one that had no answer.
    bool is_connected() const { return socket != nullptr; }

    const std::string endpoint;

  private:
    using Clock = std::chrono::steady_clock;

    void connect();
    void disconnect();
    void send(const std::vector<std::string_view>& frames);
    Reply await(Clock::time_point start, double seconds);

    const std::vector<std::string> keys;  // public, secret and the server's; or none
    void *context = nullptr, *socket = nullptr, *monitor = nullptr;
};

}  // namespace apserver
