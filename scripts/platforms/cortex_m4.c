/* The bare-metal program that cortex_m4.py runs on QEMU's MPS2 AN386 board. */
#include <stdint.h>

#include "model.h"
#include "spectrum.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_DIVIDER REGISTER(0x40004010)
#define SYSTICK_CONTROL REGISTER(0xe000e010)
#define SYSTICK_RELOAD REGISTER(0xe000e014)
#define SYSTICK_VALUE REGISTER(0xe000e018)
#define RESET_CONTROL REGISTER(0xe000ed0c)
#define COPROCESSORS REGISTER(0xe000ed88)

enum { PAINTED_WORDS = 16384, REPEATS = 20, LOOPS = 1000000 };
static const uint32_t paint = 0xdeadbeef;

extern uint32_t stack_top[];

static void print(uint32_t number)
{
    char digits[10];
    int count = 0;
    do digits[count++] = (char)('0' + number % 10);
    while (number /= 10);
    while (count) UART_DATA = (uint32_t)digits[--count];
    UART_DATA = ' ';
}

static void stop(void)
{
    RESET_CONTROL = 0x05fa0004;
    for (;;) {}
}

static uint32_t ticks_since(uint32_t start)
{
    return (start - SYSTICK_VALUE) & 0xffffff;
}

/* Prints the self-test's failures, one estimate's stack in bytes, and its instructions. */
__attribute__((noinline)) static void measure(void)
{
    float out[EISDL_OUTPUTS];
    print((uint32_t)eisdl_self_test());

    volatile uint32_t *top, *word;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = top - PAINTED_WORDS; word < top; word++) *word = paint;
    eisdl_predict(real, imag, celsius, out);
    for (word = top - PAINTED_WORDS; *word == paint; word++) {}
    print(4 * (uint32_t)(top - word));

    /* Under -icount the clock counts instructions. A loop of two gives the rate. */
    uint32_t left = LOOPS, start = SYSTICK_VALUE;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(left) : : "cc");
    const uint32_t known = ticks_since(start);
    start = SYSTICK_VALUE;
    for (int i = 0; i < REPEATS; i++) eisdl_predict(real, imag, celsius, out);
    print((uint32_t)((uint64_t)ticks_since(start) * 2 * LOOPS / known / REPEATS));
}

/* QEMU loads every section where it runs, so there is nothing to copy. */
void reset(void)
{
    COPROCESSORS |= 0xfu << 20;
    __asm__ volatile("dsb\n isb");
    UART_DIVIDER = 16;
    UART_CONTROL = 1;
    SYSTICK_RELOAD = 0xffffff;
    SYSTICK_CONTROL = 5;
    measure();
    stop();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, stop, stop}};
