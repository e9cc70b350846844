<?xml version="1.0" encoding="UTF-8"?>
<RegistroEvento xmlns="https://www2.agenciatributaria.gob.es/static_files/common/internet/dep/aplicaciones/es/aeat/tike/cont/ws/EventosSIF.xsd">
  <Evento><OtrosDatosEvento>100.00</OtrosDatosEvento></Evento>
</RegistroEvento>
