/* A lazyloop device in C, on libmosquitto and the exported code. It plays the reactor preset.
 *
 *     lazyloop export reactor --format c -o reactor_c
 *     cc -std=c99 -I reactor_c device.c reactor_c/lazyloop_*.c -lmosquitto -lm -o device
 *     ./device HOST PORT POLICY [SPEED | lockstep]
 */
#define _POSIX_C_SOURCE 200809L

#include <math.h>
#include <mosquitto.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "lazyloop_device.h"

/* ==== REPLACE from here: a simulated reactor stands in for sensors and actuators. ==== */

#if LL_STATES != 2 || LL_INPUTS != 2
#error "The simulated plant is the reactor. Put your own sensors and actuators in its place."
#endif

static double tank[2] = {0.275, 295}; /* level, temperature */
static double actuators[2];           /* valve, heaters */

static void read_sensors(double *state) { memcpy(state, tank, sizeof tank); }

static void write_actuators(const double *values) { memcpy(actuators, values, sizeof actuators); }

/* The rates at the tank's state, once that has moved along `along` for the time `h`. */
static void rates(const double *along, double h, double *out)
{
    double level = tank[0] + h * along[0], temperature = tank[1] + h * along[1], valve = actuators[0];
    double inflow = valve > 0.2 ? 7e-6 * (11.1 * valve * valve + 13.1 * valve + 0.2) : 0;
    double heating = 3000 * 0.84 * actuators[1] / (998.0 * 4180);
    out[0] = (inflow - 1.59e-5 * sqrt(2 * 9.81 * level)) / 0.07;
    out[1] = (inflow * (293.15 - temperature) + heating) / (0.07 * level - 1.9e-3);
}

/* A real plant does this by itself. */
static void let_one_period_pass(void)
{
    double h = LL_PERIOD / 5, still[2] = {0, 0}, a[2], b[2], c[2], d[2];
    for (int substep = 0; substep < 5; substep++) {
        rates(still, 0, a);
        rates(a, h / 2, b);
        rates(b, h / 2, c);
        rates(c, h, d);
        for (int i = 0; i < 2; i++) tank[i] += h / 6 * (a[i] + d[i] + 2 * (b[i] + c[i]));
    }
}

/* ==== REPLACE up to here. ==== */

enum { ARRIVED, FAILED, BAD_USAGE, NO_PEER }; /* exit statuses */
#define PATIENCE 30.0                         /* seconds without a controller */

static ll_device device;
static struct mosquitto *client;
static bool subscribed;
static long step;
static double alone_since, retry_at, sent_at;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void apply(uint32_t input)
{
    double values[LL_INPUTS];
    ll_input_values(input, values);
    write_actuators(values);
}

static void stop(int status, const char *why)
{
    if (status != ARRIVED) apply(LL_START_INPUT); /* the safe state; choose your plant's own */
    printf("step %ld: %s\n", step, why);
    mosquitto_disconnect(client);
    exit(status);
}

static void publish(const ll_message *message)
{
    mosquitto_publish(client, NULL, message->topic, (int)message->size, message->payload, 0, false);
    sent_at = now();
}

static void on_connect(struct mosquitto *unused, void *data, int code)
{
    char topics[LL_SUBSCRIPTIONS][LL_TOPIC_SIZE], *list[LL_SUBSCRIPTIONS];
    (void)unused, (void)data;
    if (code != 0) {
        fprintf(stderr, "%s\n", mosquitto_connack_string(code));
        return;
    }
    for (int i = 0; i < LL_SUBSCRIPTIONS; i++) ll_subscription(&device, i, list[i] = topics[i]);
    mosquitto_subscribe_multiple(client, NULL, LL_SUBSCRIPTIONS, list, 0, 0, NULL);
}

static void on_subscribe(struct mosquitto *unused, void *data, int id, int count, const int *granted)
{
    (void)unused, (void)data, (void)id, (void)count, (void)granted;
    subscribed = true;
    retry_at = 0;
}

static void on_message(struct mosquitto *unused, void *data, const struct mosquitto_message *message)
{
    uint32_t held = device.held;
    (void)unused, (void)data;
    ll_news news = ll_receive(&device, message->topic, message->payload, (size_t)message->payloadlen);
    if (news == LL_WELCOMED && device.stranded) publish(&device.event);
    if (news == LL_GOODBYE) retry_at = 0;
    if (news == LL_REFUSED) fprintf(stderr, "refused: %.*s\n", (int)device.refusal.size, device.refusal.data);
    if (news == LL_HALTED) stop(FAILED, "halted");
    if (device.held != held) {
        apply(device.held);
        printf("step %ld: input %lu\n", step, (unsigned long)device.held);
    }
}

/* Handles messages for up to `seconds`, and keeps the connection and the handshake alive. */
static void serve(double seconds)
{
    int milliseconds = (int)(1000 * fmax(0, fmin(seconds, 0.1)));
    if (mosquitto_loop(client, milliseconds, 1) != MOSQ_ERR_SUCCESS) {
        subscribed = false;
        ll_doubt_controller(&device);
        nanosleep(&(struct timespec){0, 1000000L * milliseconds}, NULL);
    }
    if (device.welcomed) alone_since = now();
    if (now() > alone_since + PATIENCE) stop(NO_PEER, "no controller");
    if (device.welcomed || now() < retry_at) return;
    retry_at = now() + 1;
    if (subscribed) {
        ll_message hello;
        ll_hello(&device, &hello);
        publish(&hello);
    } else if (mosquitto_socket(client) < 0) {
        mosquitto_reconnect_async(client); /* sampling must go on meanwhile */
    }
}

static void await_answer(void)
{
    double give_up_at = now() + PATIENCE;
    while (device.unanswered) {
        if (device.welcomed && now() > sent_at + 2) ll_doubt_controller(&device);
        if (now() > give_up_at) stop(NO_PEER, "no answer");
        serve(0.1);
    }
}

int main(int argc, char **argv)
{
    static char id[16];
    bool lockstep = argc == 5 && strcmp(argv[4], "lockstep") == 0;
    double speed = argc == 5 && !lockstep ? atof(argv[4]) : 1;
    snprintf(id, sizeof id, "c%lx", (unsigned long)getpid()); /* unique on the broker: use a serial number */
    if (argc < 4 || argc > 5 || atoi(argv[2]) <= 0 || !(speed > 0) || !ll_init(&device, id, argv[3], lockstep)) {
        fprintf(stderr, "usage: %s HOST PORT ordinary|heuristic|lazy|quiet [SPEED | lockstep]\n", argv[0]);
        return BAD_USAGE;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    apply(device.held);

    mosquitto_lib_init();
    if (!(client = mosquitto_new(NULL, true, NULL))) return NO_PEER;
    mosquitto_int_option(client, MOSQ_OPT_TCP_NODELAY, 1);
    mosquitto_connect_callback_set(client, on_connect);
    mosquitto_subscribe_callback_set(client, on_subscribe);
    mosquitto_message_callback_set(client, on_message);
    mosquitto_connect_async(client, argv[1], atoi(argv[2]), 5);
    alone_since = now();
    while (!device.welcomed) serve(0.1);

    for (double next_sample = now();; step++) {
        double state[LL_STATES];
        read_sensors(state);
        ll_action action = ll_sample(&device, state);
        if (action == LL_FAILED) stop(FAILED, "unsafe, or no event in time");
        if (action != LL_SILENT) publish(&device.event);
        if (action == LL_ARRIVED) stop(ARRIVED, "arrived");
        next_sample += LL_PERIOD / speed;
        if (lockstep) {
            await_answer();
        } else {
            do serve(next_sample - now());
            while (now() < next_sample);
        }
        let_one_period_pass();
    }
}
