/* Fetch the server's structure and compute its energy and forces, as docs/zeromq.md describes.
 * It assumes a little-endian CPU. A real client would use a JSON library. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

static void check(int status) {
    if (status < 0) {
        fprintf(stderr, "%s\n", zmq_strerror(zmq_errno()));
        exit(1);
    }
}

/* Return the next frame in aligned memory, with a NUL after it. */
static void *receive(void *socket, size_t *size) {
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    check(zmq_msg_recv(&frame, socket, 0));
    size_t length = zmq_msg_size(&frame);
    void *copy = calloc(length + 1, 1);
    check(copy ? 0 : -1);
    memcpy(copy, zmq_msg_data(&frame), length);
    zmq_msg_close(&frame);
    if (size) *size = length;
    return copy;
}

static char *receive_header(void *socket) {
    char *header = receive(socket, NULL);
    if (strstr(header, "\"error\":")) {
        fprintf(stderr, "%s\n", header);
        exit(1);
    }
    return header;
}

int main(int argc, char **argv) {
    if (argc != 2) {
        fprintf(stderr, "usage: client ENDPOINT\n");
        return 2;
    }
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_REQ);
    int timeout = 300000; /* ms */
    check(zmq_setsockopt(socket, ZMQ_RCVTIMEO, &timeout, sizeof timeout));
    check(zmq_connect(socket, argv[1]));

    const char *ask = "{\"protocol\": 1, \"op\": \"structure\"}";
    check(zmq_send(socket, ask, strlen(ask), 0));
    free(receive_header(socket));
    free(receive(socket, NULL)); /* the species */
    size_t bytes;
    double *positions = receive(socket, &bytes), *cell = receive(socket, NULL);

    ask = "{\"protocol\": 1, \"op\": \"compute\"}";
    check(zmq_send(socket, ask, strlen(ask), ZMQ_SNDMORE));
    check(zmq_send(socket, positions, bytes, ZMQ_SNDMORE));
    check(zmq_send(socket, cell, 9 * sizeof(double), 0));
    char *header = receive_header(socket);
    double *forces = receive(socket, NULL), *virial = receive(socket, NULL);

    printf("atoms %zu\n", bytes / (3 * sizeof(double)));
    printf("energy %.17g\n", strtod(strstr(header, "\"energy\":") + strlen("\"energy\":"), NULL));
    printf("force %.17g %.17g %.17g\n", forces[0], forces[1], forces[2]);
    printf("virial %.17g %.17g %.17g\n", virial[0], virial[4], virial[8]);

    free(header), free(positions), free(cell), free(forces), free(virial);
    zmq_close(socket);
    return zmq_ctx_term(context);
}
