/* Runs a generated self-test on a bare Cortex-M, and reports to QEMU by semihosting. */

#include <stdint.h>

#include "rmpc.h"

#define UNTOUCHED 0xA5A5A5A5u
#define CPACR (*(volatile uint32_t *)0xE000ED88u)
#define TIMER ((volatile uint32_t *)0x40000000u)
#define PER_TICK 40 /* instructions: the board's timer has 25 MHz, and QEMU runs one each ns */
enum { CONTROL, VALUE, RELOAD };
enum { WRITE = 0x04, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 };

extern uint32_t stack_bottom[], stack_top[], data_image[], data_start[], data_end[], bss_end[];
int rmpc_selftest(rmpc_state *s);
void start(void);

rmpc_state state;
static uint32_t steps, ticks, most_ticks;

/* The linker puts this in the place of rmpc_step, whose signals may be of either precision. */
int __real_rmpc_step(rmpc_state *s, const void *y, const void *reference, const void *d, void *u);
int __wrap_rmpc_step(rmpc_state *s, const void *y, const void *reference, const void *d, void *u)
{
    const uint32_t before = TIMER[VALUE];
    const int outcome = __real_rmpc_step(s, y, reference, d, u);
    const uint32_t taken = before - TIMER[VALUE];
    steps++;
    ticks += taken;
    if (taken > most_ticks) most_ticks = taken;
    return outcome;
}

static void tell_host(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void fault(void) { tell_host(EXIT, FAILED); }

static void print_number(uint32_t value)
{
    char text[12] = "          \n";
    for (int i = 9; value; value /= 10) text[i--] = (char)('0' + value % 10);
    tell_host(WRITE, (uintptr_t)text);
}

/* Prints the bytes of stack that the test has used, and a step's mean and most instructions. */
void start(void)
{
    volatile uint32_t *word, *frame = __builtin_frame_address(0);
    CPACR |= 0xFu << 20; /* turn on the floating-point unit */
    __asm__ volatile("dsb; isb");
    for (word = data_start; word < bss_end; word++) {
        *word = word < data_end ? data_image[word - data_start] : 0;
    }
    for (word = stack_bottom; word < frame - 16; word++) *word = UNTOUCHED;
    TIMER[RELOAD] = TIMER[VALUE] = UINT32_MAX;
    TIMER[CONTROL] = 1;
    const int failed = rmpc_selftest(&state);
    for (word = stack_bottom; *word == UNTOUCHED; word++) {}
    print_number((uint32_t)(stack_top - word) * sizeof *word);
    print_number(ticks / steps * PER_TICK);
    print_number(most_ticks * PER_TICK);
    tell_host(EXIT, failed || word == stack_bottom ? FAILED : FINISHED);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {start, fault, fault}};
