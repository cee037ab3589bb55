// The part of libzmq 4.3's stable interface that we use. Declaring it here lets the plugin link to
// the library in pyzmq's wheel, or to a cluster's, neither of which need come with a header.
#pragma once

#include <cstddef>

namespace apserver::zmq {

constexpr int PAIR = 0, DEALER = 5;
constexpr int SNDMORE = 2, POLL_IN_EVENT = 1;
constexpr int SNDBUF = 11, LINGER = 17, SNDTIMEO = 28, TCP_KEEPALIVE_OPTION = 34, IPV6 = 42;
constexpr int CURVE_PUBLICKEY = 48, CURVE_SECRETKEY = 49, CURVE_SERVERKEY = 50;
constexpr int DISCONNECTED = 0x200, FAILED_PROTOCOL = 0x2000, FAILED_AUTH = 0x4000;

struct Message {
    alignas(void*) unsigned char opaque[64];
};

struct PollItem {
    void* socket;
    int descriptor;
    short events, ready;
};

extern "C" {
void* zmq_ctx_new();
int zmq_ctx_term(void* context);
void* zmq_socket(void* context, int type);
int zmq_close(void* socket);
int zmq_setsockopt(void* socket, int option, const void* value, size_t size);
int zmq_connect(void* socket, const char* endpoint);
int zmq_socket_monitor(void* socket, const char* endpoint, int events);
int zmq_send_const(void* socket, const void* data, size_t size, int flags);
int zmq_poll(PollItem* items, int count, long milliseconds);
int zmq_msg_init(Message* message);
int zmq_msg_recv(Message* message, void* socket, int flags);
int zmq_msg_close(Message* message);
int zmq_msg_more(const Message* message);
void* zmq_msg_data(Message* message);
size_t zmq_msg_size(const Message* message);
int zmq_errno();
const char* zmq_strerror(int number);
}

}  // namespace apserver::zmq
