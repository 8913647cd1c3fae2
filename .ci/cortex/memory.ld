/* FLASH_BYTES, RAM_BYTES and STACK_BYTES come from the command line. What does not fit fails to link. */
ENTRY(start)
SECTIONS
{
    .text 0x00000000 : { KEEP(*(.vectors)) *(.text* .rodata*) . = ALIGN(8); }
    .ARM.exidx : { *(.ARM.exidx*) . = ALIGN(8); }
    data_image = .;
    .stack 0x20000000 (NOLOAD) : { stack_bottom = .; . += STACK_BYTES; stack_top = .; }
    .data : AT(data_image) { data_start = .; *(.data*) . = ALIGN(8); data_end = .; }
    .bss (NOLOAD) : { *(.bss* COMMON) . = ALIGN(8); bss_end = .; }
}
ASSERT(data_image + SIZEOF(.data) <= FLASH_BYTES, "The controller does not fit the flash.")
ASSERT(bss_end - stack_bottom <= RAM_BYTES, "The controller does not fit the RAM.")
